"""The sample autocovariance."""

import numpy as np
import xarray as xr

from xspectral.analysis.shared.estimation import analysis_grid
from xspectral.analysis.shared.labels import label_lags
from xspectral.analysis.shared.planning import Extent, detrend_option
from xspectral.chunked.lagged import run_lag_statistic
from xspectral.errors import check_choice
from xspectral.grid.lags import Lags
from xspectral.grid.lattice import to_lattice
from xspectral.grid.reading import Dims
from xspectral.grid.rescaling import Units
from xspectral.numerics.estimates.detrending import working_dtype
from xspectral.numerics.estimates.estimator import Estimator
from xspectral.numerics.estimates.lagged import LagStatistic, padded_shape


def autocovariance(
    data: xr.DataArray,
    dim: Dims = None,
    *,
    biased: bool = True,
    max_lag: Extent | None = None,
    detrend: str | None = "constant",
    onesided: bool | str | None = None,
    units: Units = None,
    skipna: bool = True,
) -> xr.DataArray:
    """The sample covariance at every lag of the grid, by FFT.

    C(h) = Σ conj(z(x)) z(x + h) / n, over the pairs of valid points of the detrended data z.
    Pairs wrap round a longitude that closes the circle, and nowhere else.

    Parameters
    ----------
    dim
        The dimensions along which to lag, by default all.
    biased
        Whether n is the number of valid points, which gives a valid covariance that shrinks
        with lag. Otherwise it is the number of pairs, and a lag with none is NaN.
    max_lag
        The longest lag, in steps or as a quantity, or a mapping by dimension.
    onesided
        Whether to leave out negative lags: by default, for one dimension of real data. With
        several, True halves the last and a name halves that one.
    detrend, units, skipna
        As in `periodogram`.

    Returns
    -------
    DataArray
        On ascending ``lag_<dim>``, in the data's units squared.

    Examples
    --------
    >>> series = xr.DataArray([1.0, -1.0, 1.0, -1.0], dims="time")
    >>> series.spectral.autocovariance().round(12).values.tolist()
    [1.0, -0.75, 0.5, -0.25]
    """
    check_choice("biased", biased, (True, False))
    grid = analysis_grid(data, dim, "lag_")
    lags = Lags.of(grid, data, units=units, onesided=onesided, max_lag=max_lag)
    values = lag_statistic("biased" if biased else "unbiased", data, lags, detrend, skipna)
    return label_lags(values, data, lags, title="autocovariance")


def lag_statistic(
    name: str, data: xr.DataArray, lags: Lags, detrend: str | None, skipna: bool
) -> xr.DataArray:
    """The unlabelled "biased" or "unbiased" covariance, or the "variogram"."""
    check_choice("skipna", skipna, (True, False))
    sizes, rank = lags.grid.shape, len(lags.grid)
    shape = padded_shape(sizes, lags.reach, [axis.periodic for axis in lags.grid])
    estimator = Estimator(
        sizes, sizes, shape, (None,) * rank, detrend=detrend_option(detrend), skipna=skipna
    )
    statistic = LagStatistic(name, estimator, tuple(map(lags.span, range(rank))))
    dtype = working_dtype(data.dtype)
    dtype = np.finfo(dtype).dtype if name == "variogram" else dtype
    return run_lag_statistic(statistic, to_lattice(data, lags.grid), lags, dtype)
