"""The equivalent degrees of freedom of an estimate, 2·mean² / variance.

They are those of Gaussian data whose spectrum is flat across the estimator's bandwidth.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xspectral.numerics.estimates.estimator import Estimator
from xspectral.numerics.estimates.rings import ring_index

_NEGLIGIBLE = 2e-3
_SAMPLED_MODES = 2**15


def mode_covariances(estimator: Estimator, record: Sequence[int]) -> list[np.ndarray]:
    """Along each axis, the relative covariance of the estimate at modes 0, 1, 2, ... apart.

    Their product is the covariance for complex data. Real data adds that of the modes' sum.
    """
    counts = estimator.segment_counts(record)
    axes = (estimator.tapers, estimator.segment, estimator.hops, counts, estimator.shape)
    return list(map(_along_axis, *axes))


def _along_axis(
    tapers: np.ndarray | None, size: int, hop: int, count: int, padded: int
) -> np.ndarray:
    rows = np.ones((1, size)) if tapers is None else tapers
    total = np.zeros(padded)
    for apart in range(min(count, -(-size // hop))):
        pairs = (count - apart) * (2 if apart else 1)
        for row in rows:
            shared = row[apart * hop :] * rows[:, : size - apart * hop]
            total += pairs * (np.abs(scipy.fft.fft(shared, padded)) ** 2).sum(0)
    return total / (count * (rows**2).sum()) ** 2


def ring_degrees_of_freedom(
    covariances: Sequence[np.ndarray],
    steps: Sequence[float],
    edges: np.ndarray,
    counts: np.ndarray,
    real: bool,
) -> np.ndarray:
    """For each ring of `counts` modes, allowing for the covariance of neighbours within it.

    That covariance is averaged over all the modes of the inner rings, and a sample of the others.
    """
    modes = [_sampled_modes(len(values), len(covariances)) for values in covariances]

    def rings_at(offsets: Sequence[int]) -> np.ndarray:
        axes = zip(modes, offsets, map(len, covariances), steps, strict=True)
        wrapped = [((k + by + n // 2) % n - n // 2) * step for k, by, n, step in axes]
        return ring_index(edges, wrapped).ravel()

    home = rings_at([0] * len(modes))
    shared = np.zeros(home.shape)
    near = [np.flatnonzero(values > _NEGLIGIBLE * values[0]).tolist() for values in covariances]
    for offsets in itertools.product(*near):
        share = math.prod(
            values[by] / values[0] for values, by in zip(covariances, offsets, strict=True)
        )
        if share > _NEGLIGIBLE:
            shared += share * (rings_at(offsets) == home)
    sums, seen = (np.bincount(home, w, len(edges) + 1)[1:-1] for w in (shared, None))
    if not seen.any():
        return np.full(len(counts), np.nan)
    known = np.flatnonzero(seen)
    inflation = np.interp(np.arange(len(counts)), known, sums[known] / seen[known])
    single = math.prod(values[0] for values in covariances)
    return np.where(counts > 0, counts / (inflation * single) * (1 if real else 2), np.nan)


def _sampled_modes(size: int, rank: int) -> np.ndarray:
    modes, most = np.arange(size) - size // 2, _SAMPLED_MODES ** (1 / rank)
    return modes[(np.abs(modes) <= most / 4) | (modes % math.ceil(size / most) == 0)]
