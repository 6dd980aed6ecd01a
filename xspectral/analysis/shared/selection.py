"""Read what is left of a spectrum's frequencies after a user has selected or reshaped them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xspectral.errors import MissingDimensionError, SpectralError
from xspectral.grid.frequencies import Frequencies
from xspectral.numerics.estimates.rings import mode_counts

_RING_COORDS = ("freq_r_lower", "freq_r_upper", "mode_count")


def swapped_dims(spectrum: xr.DataArray, frequencies: Frequencies) -> dict[Hashable, Hashable]:
    """What `swap_dims` needs to put the spectrum back on its frequencies, which it must have."""
    swaps: dict[Hashable, Hashable] = {}
    for name in (*frequencies.dims, "freq_r"):
        if f"{name}_bins" in spectrum.dims or (
            name in spectrum.dims and name not in spectrum.coords
        ):
            raise MissingDimensionError(
                f"The frequencies {name!r} have been grouped or dropped, so it is not known which "
                "each value stands for. Do this step first, or gather them with "
                ".spectral.radial_spectrum(bins=...), which works in one dimension too."
            )
        if name in spectrum.coords and name not in spectrum.dims and spectrum[name].ndim == 1:
            swaps[spectrum[name].dims[0]] = name
    return swaps


def cell_width(labels: xr.DataArray, frequencies: Frequencies, axis: int) -> float:
    """The width that each value stands for: its own if selected, or the spacing of new labels."""
    step = frequencies.steps[axis]
    modes = np.sort(labels.values) / step
    gaps = np.diff(modes)
    own = np.allclose(modes, np.rint(modes), 1e-7, 1e-6) and bool((gaps > 0.5).all())
    even = len(gaps) > 0 and gaps[0] > 0 and np.allclose(gaps, gaps[0], 1e-4, 0)
    if own and not (even and gaps[0] > 1.5):
        return step
    # Interpolation may hit the spectrum's own frequencies, but it leaves them with no encoding.
    if even and not (own and labels.encoding):
        return float(gaps.mean()) * step
    if own:  # means over an odd count have the labels of a selection, if their blocks fit
        reach, made = round(gaps[0]) / 2, frequencies.modes(axis)
        if not reach % 1 or modes[0] - reach < made[0] - 1 or modes[-1] + reach > made[-1] + 1:
            return step
    raise SpectralError(
        f"The {len(modes)} frequencies of {labels.name!r} are neither plainly a selection of the "
        f"spectrum's own, {step:.6g} apart, nor plainly new and even, so their widths are not "
        "known. Select with .where(keep, 0), or average with .spectral.radial_spectrum(bins=...)."
    )


def rings_of(spectrum: xr.DataArray, frequencies: Frequencies) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the rings and of any spaces between them, and each ring's place among these."""
    if all(name in spectrum.coords for name in _RING_COORDS):
        lower, upper, counts = (spectrum[name].values for name in _RING_COORDS)
        edges = np.union1d(lower, upper)
        places = np.searchsorted(edges, lower)
        if np.isfinite(edges).all() and np.array_equal(np.searchsorted(edges, upper), places + 1):
            # Only the outermost ring includes its outer edge, and it may have been left out.
            closed = ring_counts(edges, frequencies)[places]
            opened = ring_counts(np.append(edges, 2 * edges[-1]), frequencies)[places]
            if np.all((counts == closed) | (counts == opened)):
                return edges, places
    raise MissingDimensionError(
        f"The rings have been averaged or interpolated, or have lost one of {_RING_COORDS}. Keep "
        "these coordinates, and choose other rings with radial_spectrum(bins=...)."
    )


def ring_counts(edges: np.ndarray, frequencies: Frequencies) -> np.ndarray:
    """How many modes of the whole plane each ring holds."""
    whole = replace(frequencies, onesided=False)
    return mode_counts(edges, [whole.values(axis) for axis in range(len(whole.dims))])
