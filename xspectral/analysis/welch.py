"""Welch's average of periodograms."""

import xarray as xr

from xspectral.analysis.shared.estimation import plan_estimate
from xspectral.analysis.shared.planning import Extent
from xspectral.grid.reading import Dims
from xspectral.grid.rescaling import Units
from xspectral.numerics.estimates.tapers import Windows


def welch(
    data: xr.DataArray,
    dim: Dims = None,
    *,
    segment: Extent,
    overlap: float = 0.5,
    window: Windows = "hann",
    detrend: str | None = "constant",
    pad: Extent | bool | None = None,
    scaling: str = "density",
    onesided: bool | str | None = None,
    units: Units = None,
    angular: bool = False,
    skipna: bool = True,
) -> xr.DataArray:
    """The mean periodogram of overlapping segments, which trades resolution for less scatter.

    Each segment is detrended and windowed by itself. One with gaps counts in proportion to the
    weight of its valid points. Segments start at the lowest coordinate, whichever way the data is
    stored, and points beyond the last whole one are not used.

    Parameters
    ----------
    dim
        The dimensions to transform, by default all.
    segment
        The length of a segment, in points or as a quantity such as ``"2 year"``, which is rounded
        to whole points. A mapping by dimension leaves the dimensions it omits whole.
    overlap
        The share of a segment that the next one repeats.
    window, detrend, pad, scaling, onesided, units, angular, skipna
        As in `periodogram`, for each segment.

    Returns
    -------
    DataArray
        On ascending ``freq_<dim>``, in the data's units squared per unit of frequency. The
        coordinate ``valid_fraction`` tells `confidence_interval` how much each slice lost to gaps.

    Examples
    --------
    >>> time = xr.date_range("2001-01-01", periods=240, freq="MS")
    >>> seasons = xr.DataArray(np.sin(2 * np.pi * np.arange(240) / 12), {"time": time})
    >>> spectrum = seasons.spectral.welch("time", segment="4 year")
    >>> float(spectrum.idxmax()), spectrum.freq_time.units
    (1.0, 'year-1')
    """
    return plan_estimate(
        [data],
        dim,
        segment=segment,
        overlap=overlap,
        window=window,
        detrend=detrend,
        pad=pad,
        scaling=scaling,
        onesided=onesided,
        units=units,
        angular=angular,
        skipna=skipna,
    ).spectrum_of(data)
