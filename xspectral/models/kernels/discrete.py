"""Kernels that exist only on the lattice, and so have no aliases."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from xspectral.errors import SpectralError
from xspectral.models.kernels.base import Kernel, PerAxis


@dataclass(frozen=True)
class OnLattice(Kernel):
    """A kernel whose density is periodic, and counts as zero beyond the Nyquist frequency."""

    @abstractmethod
    def periodic_density(self, frequencies: PerAxis) -> np.ndarray: ...

    def density(self, frequencies: PerAxis) -> np.ndarray:
        steps = self.grid.steps
        inside = (np.abs(f * h) <= 0.5 + 1e-12 for f, h in zip(frequencies, steps, strict=True))
        return self.periodic_density(frequencies) * functools.reduce(np.logical_and, inside)

    def folded(self, frequencies: PerAxis) -> np.ndarray:
        shape = tuple(map(len, frequencies))
        return np.broadcast_to(self.periodic_density(np.ix_(*frequencies)), shape)

    @property
    def even(self) -> bool:
        return True


@dataclass(frozen=True)
class White(OnLattice):
    """Independent values of variance `level`."""

    level: float

    def covariance(self, lags: PerAxis) -> np.ndarray:
        return self.level * functools.reduce(np.logical_and, (lag == 0 for lag in lags))

    def periodic_density(self, frequencies: PerAxis) -> np.ndarray:
        return np.array(self.level * self.grid.cell)

    def reach(self, level: float) -> tuple[float, ...]:
        return (0.0,) * len(self.grid)


@dataclass(frozen=True)
class Markov(OnLattice):
    """A first-order autoregression of variance `level` along one axis."""

    level: float
    coefficient: float

    def covariance(self, lags: PerAxis) -> np.ndarray:
        cells = np.abs(lags[0] / self.grid.cell)
        if np.any(np.abs(cells - np.rint(cells)) > 1e-6 * np.maximum(cells, 1)):
            raise SpectralError(
                f"An autoregression has a covariance only at whole steps of {self.grid.dims[0]!r}. "
                "On an uneven axis, or between the steps, use xs.Exponential."
            )
        return self.level * self.coefficient ** np.rint(cells)

    def periodic_density(self, frequencies: PerAxis) -> np.ndarray:
        a, sine = self.coefficient, np.sin(np.pi * frequencies[0] * self.grid.cell)
        return self.level * self.grid.cell * (1 - a * a) / ((1 - a) ** 2 + 4 * a * sine**2)

    def reach(self, level: float) -> tuple[float, ...]:
        if self.coefficient == 0 or level >= self.level:
            return (0.0,)
        return (math.log(level / self.level) / math.log(abs(self.coefficient)),)
