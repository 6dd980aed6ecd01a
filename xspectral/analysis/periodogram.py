"""The periodogram."""

import xarray as xr

from xspectral.analysis.shared.estimation import plan_estimate
from xspectral.analysis.shared.planning import Extent
from xspectral.grid.reading import Dims
from xspectral.grid.rescaling import Units
from xspectral.numerics.estimates.tapers import Windows


def periodogram(
    data: xr.DataArray,
    dim: Dims = None,
    *,
    window: Windows = None,
    detrend: str | None = "constant",
    pad: Extent | bool | None = None,
    scaling: str = "density",
    onesided: bool | str | None = None,
    units: Units = None,
    angular: bool = False,
    skipna: bool = True,
) -> xr.DataArray:
    """The squared Fourier transform of the whole record, as a power spectral density.

    ``I(f) = Δ |Σ w(x) z(x) exp(-2πi f·x)|² / Σ w(x)²``, where z is the detrended data, w the
    window and Δ the cell size. Both sums run over the valid points.

    Parameters
    ----------
    dim
        The dimensions to transform, by default all. The others are treated slice by slice.
    window
        A SciPy window such as ``"hann"`` or ``("tukey", 0.25)``, one weight per point in the
        data's order, or a mapping of these by dimension.
    detrend
        ``"constant"`` removes the mean of the valid points, ``"linear"`` the line or plane that
        fits them best, and None nothing.
    pad
        The length to reach by appending zeros, in points or as a quantity, or a mapping by
        dimension. ``"full"`` is 2n - 1, from which every sample covariance can be recovered.
    scaling
        ``"density"`` sums to the variance when multiplied by the frequency cell. ``"spectrum"``
        divides by (Σw)² instead, so that a sinusoid's peak is its variance.
    onesided
        Whether negative frequencies are added to the positive ones: by default, for one
        dimension of real data. With several, True halves the last and a name halves that one.
    units
        The unit of length or time, such as ``"km"`` for cycles per km, or a mapping by dimension.
        On latitude and longitude a length means the local plane at the middle latitude.
    angular
        Radians per unit instead of cycles per unit.
    skipna
        Whether gaps get zero weight, with the level corrected. Otherwise they give NaN.

    Returns
    -------
    DataArray
        On ascending ``freq_<dim>``, in the data's units squared per unit of frequency.

    Examples
    --------
    >>> wave = xr.DataArray(np.cos(np.pi * np.arange(8) / 2), dims="x", attrs={"units": "K"})
    >>> spectrum = wave.spectral.with_spacing(x="0.5 km").spectral.periodogram()
    >>> float(spectrum.idxmax()), float(spectrum.max()), spectrum.units
    (0.5, 2.0, 'K2 km')
    """
    return plan_estimate(
        [data],
        dim,
        window=window,
        detrend=detrend,
        pad=pad,
        scaling=scaling,
        onesided=onesided,
        units=units,
        angular=angular,
        skipna=skipna,
    ).spectrum_of(data)
