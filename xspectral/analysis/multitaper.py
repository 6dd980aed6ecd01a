"""Thomson's multitaper estimate."""

import xarray as xr

from xspectral.analysis.shared.estimation import plan_estimate
from xspectral.analysis.shared.planning import Extent
from xspectral.grid.reading import Dims
from xspectral.grid.rescaling import Units


def multitaper(
    data: xr.DataArray,
    dim: Dims = None,
    *,
    bandwidth: Extent = 4,
    tapers: int | None = None,
    detrend: str | None = "constant",
    pad: Extent | bool | None = None,
    onesided: bool | str | None = None,
    units: Units = None,
    angular: bool = False,
    skipna: bool = True,
) -> xr.DataArray:
    """The mean periodogram of the whole record under orthogonal Slepian tapers.

    It smooths over `bandwidth` either side of each frequency, and keeps the lowest frequencies,
    which `welch` gives up. The tapers count equally. In several dimensions every product of one
    taper per dimension is used.

    Parameters
    ----------
    dim
        The dimensions to transform, by default all.
    bandwidth
        The half-width W. A plain number counts frequency steps, so it is the product NW. A
        quantity is in cycles, such as ``"0.1 year-1"``. A mapping gives one by dimension.
    tapers
        How many along each dimension, by default 2NW - 1.
    detrend, pad, onesided, units, angular, skipna
        As in `periodogram`.

    Returns
    -------
    DataArray
        As from `welch`.

    Examples
    --------
    >>> noise = xr.DataArray(np.random.default_rng(0).normal(size=2000), dims="time")
    >>> spectrum = noise.spectral.multitaper(bandwidth=4)
    >>> round(float(spectrum.mean()), 1)  # unit variance over frequencies from 0 to 1/2
    2.0
    """
    return plan_estimate(
        [data],
        dim,
        slepians=(bandwidth, tapers),
        detrend=detrend,
        pad=pad,
        onesided=onesided,
        units=units,
        angular=angular,
        skipna=skipna,
    ).spectrum_of(data)
