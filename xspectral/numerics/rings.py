"""Sum a spectrum over rings, or shells, of the frequency's magnitude."""

import functools
from collections.abc import Sequence

import numpy as np

from xspectral.numerics.estimator import Estimator
from xspectral.numerics.spectra import estimate, tiles
from xspectral.numerics.tapers import outer
from xspectral.numerics.threads import in_parallel

# A mode that lies on an edge belongs to the ring above it, whichever way it was rounded.
_NUDGE = 1e-9


def ring_index(edges: np.ndarray, frequencies: Sequence[np.ndarray]) -> np.ndarray:
    """For each mode of a lattice: 0 inside the first edge, then its ring's number from 1."""
    return np.searchsorted(_limits(edges), _squares(frequencies), side="right")


def mode_counts(edges: np.ndarray, frequencies: Sequence[np.ndarray]) -> np.ndarray:
    """How many modes each ring holds, without an array of the lattice's size."""
    *leading, last = sorted(frequencies, key=len)
    folded = [np.unique(np.abs(values), return_counts=True) for values in leading]
    squares = np.ravel(_squares([values for values, _ in folded]) if leading else 0.0)
    repeats = np.ravel(outer([counts for _, counts in folded]) if leading else 1)
    order = np.argsort(-squares)
    squares, repeats, last = squares[order], repeats[order], np.sort(last**2)
    inside = [repeats @ np.searchsorted(last, limit - squares) for limit in _limits(edges)]
    return np.diff(inside)


def ring_sums(index: np.ndarray, rings: int, values: np.ndarray) -> np.ndarray:
    """The sum over each ring on a new last axis, and after them the sum of what is in none."""
    if values.dtype.kind == "c":
        return ring_sums(index, rings, values.real) + 1j * ring_sums(index, rings, values.imag)
    batch = values.shape[: values.ndim - index.ndim]
    sums, flat = np.empty((*batch, rings + 2)), index.ravel()
    for place in np.ndindex(batch):
        sums[place] = np.bincount(flat, values[place].ravel(), rings + 2)
    sums[..., -1] += sums[..., 0]
    return sums[..., 1:]


def estimate_rings(
    estimator: Estimator, edges: np.ndarray, frequencies: Sequence[np.ndarray], signal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`ring_sums` of an estimate, and its valid share. Only a few slices' spectra exist at once."""
    batch, index = signal.shape[: -estimator.rank], ring_index(edges, frequencies)
    sums, share = np.empty((*batch, len(edges))), np.empty(batch)

    def run(tile: tuple[slice, ...]) -> None:
        power, share[tile] = estimate(estimator, signal[tile])
        sums[tile] = ring_sums(index, len(edges) - 1, power)

    in_parallel(run, tiles(batch, index.size))
    return sums, share


def _squares(frequencies: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, (values**2 for values in frequencies))


def _limits(edges: np.ndarray) -> np.ndarray:
    limits = edges**2 * (1 - _NUDGE)
    limits[-1] = edges[-1] ** 2 * (1 + _NUDGE)  # the last ring includes its outer edge
    return limits
