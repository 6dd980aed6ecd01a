"""A profile, stretched and turned."""

from dataclasses import dataclass

import numpy as np

from xspectral.models.kernels.base import Kernel, PerAxis
from xspectral.numerics.profiles import Profile


@dataclass(frozen=True)
class Radial(Kernel):
    """``level * profile.correlation(|metric @ lag|)``."""

    profile: Profile
    level: float
    metric: tuple[tuple[float, ...], ...]

    def covariance(self, lags: PerAxis) -> np.ndarray:
        return self.level * self.profile.correlation(_norm(np.array(self.metric), lags))

    def density(self, frequencies: PerAxis) -> np.ndarray:
        dual = np.linalg.inv(self.metric).T
        volume = abs(np.linalg.det(dual))
        return self.level * volume * self.profile.density(_norm(dual, frequencies))

    @property
    def even(self) -> bool:
        return np.count_nonzero(self.metric) == len(self.grid)

    def reach(self, level: float) -> tuple[float, ...]:
        radius = self.profile.reach(level / self.level) if self.level else 0.0
        half_widths = np.linalg.norm(np.linalg.inv(self.metric), axis=1)
        return tuple((radius * half_widths / self.grid.steps).tolist())


def _norm(matrix: np.ndarray, vector: PerAxis) -> np.ndarray:
    # Zeros are passed over, so that open grids stay one-dimensional until the last sum.
    rows = (sum(a * x for a, x in zip(row, vector, strict=True) if a) for row in matrix)
    return np.asarray(np.sqrt(sum(row * row for row in rows)))
