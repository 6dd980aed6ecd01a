"""Kernels of fractional Gaussian noise and of fractional Brownian fields."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xspectral.errors import SpectralError
from xspectral.models.kernels.base import Kernel, PerAxis
from xspectral.numerics.covariances.fractional import (
    brownian_constant,
    noise_correlation,
    noise_density,
)


@dataclass(frozen=True)
class Increments(Kernel):
    """The steps, of variance `level`, of a fractional Brownian path along one axis."""

    level: float
    hurst: float

    def covariance(self, lags: PerAxis) -> np.ndarray:
        return self.level * noise_correlation(lags[0] / self.grid.cell, self.hurst)

    def density(self, frequencies: PerAxis) -> np.ndarray:
        return self._density(frequencies[0], folded=False)

    def folded(self, frequencies: PerAxis) -> np.ndarray:
        return self._density(frequencies[0], folded=True)

    def reach(self, level: float) -> tuple[float, ...]:
        tail = abs(self.level * self.hurst * (2 * self.hurst - 1))  # times lag^(2H - 2)
        if tail == 0:
            return (0.0,)
        exponent = math.log(tail / level) / (2 - 2 * self.hurst)
        return (math.exp(exponent) + 2 if exponent < 40 else math.inf,)

    def _density(self, frequency: np.ndarray, *, folded: bool) -> np.ndarray:
        step = self.grid.cell
        return self.level * step * noise_density(frequency * step, self.hurst, folded=folded)


@dataclass(frozen=True)
class Brownian(Kernel):
    """Zero at the grid's first point, with increments of variance level · |metric @ lag|^2H."""

    level: float
    hurst: float
    metric: tuple[tuple[float, ...], ...]

    def variogram(self, lags: PerAxis) -> np.ndarray:
        """Half the variance of the difference over these lags."""
        rows = (sum(a * x for a, x in zip(row, lags, strict=True)) for row in self.metric)
        return self.level / 2 * np.asarray(sum(row * row for row in rows)) ** self.hurst

    def increments(self) -> Kernel:
        """The kernel of the differences along the last axis, on a grid one point shorter."""
        *others, last = self.grid
        grid = replace(self.grid, axes=(*others, replace(last, size=last.size - 1, slots=None)))
        if others:
            return _Differences(grid, self)
        return Increments(grid, 2 * float(self.variogram([np.array(last.step)])), self.hurst)

    def covariance(self, lags: PerAxis) -> np.ndarray:
        raise SpectralError(
            "FractionalBrownian is not stationary, so it has no covariance by lag. Compare its "
            "variogram with .spectral.variogram(), or take FractionalNoise for its increments."
        )

    def between(self, first: PerAxis, second: PerAxis) -> np.ndarray:
        a, b = (
            [x - axis.start for x, axis in zip(p, self.grid, strict=True)] for p in (first, second)
        )
        apart = [y - x for x, y in zip(a, b, strict=True)]
        return self.variogram(a) + self.variogram(b) - self.variogram(apart)

    def density(self, frequencies: PerAxis) -> np.ndarray:
        dual = np.linalg.inv(self.metric).T
        rows = (sum(a * f for a, f in zip(row, frequencies, strict=True)) for row in dual)
        squares, ndim = np.asarray(sum(row * row for row in rows)), len(self.grid)
        scale = self.level * abs(np.linalg.det(dual)) * brownian_constant(self.hurst, ndim)
        with np.errstate(divide="ignore"):
            return scale * squares ** -(self.hurst + ndim / 2)

    def folded(self, frequencies: PerAxis) -> np.ndarray:
        if len(self.grid) > 1:
            raise SpectralError(
                "A fractional Brownian surface has no folded density here. Give fold=False."
            )
        gain = 4 * np.sin(np.pi * frequencies[0] * self.grid.cell) ** 2
        steps = self.increments().folded(frequencies)
        return np.divide(steps, gain, out=np.full_like(steps, np.inf), where=gain > 0)

    @property
    def variance(self) -> float:
        """That of the far corner, the scale for errors."""
        far = [np.array(axis.positions[-1] - axis.start) for axis in self.grid]
        return 2 * float(self.variogram(far))


@dataclass(frozen=True)
class _Differences(Kernel):
    field: Brownian

    def covariance(self, lags: PerAxis) -> np.ndarray:
        *others, last = lags
        shifted = (
            self.field.variogram([*others, last + k * self.grid.steps[-1]]) for k in (-1, 0, 1)
        )
        return sum((w * x for w, x in zip((1, -2, 1), shifted, strict=True)), np.zeros(()))

    def density(self, frequencies: PerAxis) -> np.ndarray:
        gain = 4 * np.sin(np.pi * frequencies[-1] * self.grid.steps[-1]) ** 2
        return gain * np.where(gain > 0, self.field.density(frequencies), 0)

    @property
    def even(self) -> bool:
        return np.count_nonzero(self.field.metric) == len(self.grid)


def intrinsic(kernel: Kernel) -> bool:
    """Whether the kernel, or a part of it, is stationary only in its increments."""
    return isinstance(kernel, Brownian) or any(map(intrinsic, getattr(kernel, "parts", ())))
