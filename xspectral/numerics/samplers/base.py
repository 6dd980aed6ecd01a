"""What every sampler offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xspectral.numerics.noise import Noise

#: A stretch of some of the axes, by name. Those left out are taken whole.
Window: TypeAlias = Mapping[str, slice]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampler(ABC):
    """Draws fields on the axes `sizes`. No covariance of theirs is off by more than `error`.

    Field number i takes the stretch of noise that starts at i × `noise_size`, so it is the same
    whichever other fields are drawn with it.
    """

    sizes: Mapping[str, int]
    error: float

    @abstractmethod
    def draw(self, noise: Noise, fields: np.ndarray, window: Window) -> np.ndarray:
        """The fields of these numbers, along a first axis. Only `splittable` axes have windows."""

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @abstractmethod
    def describe(self) -> str:
        """A few words on the method, for the result's attributes."""

    @property
    def splittable(self) -> Mapping[str, int]:
        """The axes along which a window costs only its share, with its least worthwhile length."""
        return {}

    @property
    def periods(self) -> Mapping[str, int]:
        """The size of the embedding along each axis that has one."""
        return {}

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def ranges(self, window: Window) -> list[range]:
        return [range(size)[window.get(dim, slice(None))] for dim, size in self.sizes.items()]

    def _named(self, method: str) -> str:
        return f"{', '.join(self.dims)}: {method}"
