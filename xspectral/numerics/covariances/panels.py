"""Follow a function by polynomials on panels, which are halved until they are close enough."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xspectral.numerics.covariances.blur import gauss_rule
from xspectral.numerics.covariances.interpolation import Function

ORDER = 32

#: Gives the error allowed on panels, from their starts, their widths and the values at their nodes.
Allowance = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray | float]

_MOST_HALVINGS = 44


@dataclass(frozen=True, eq=False)
class Panels:
    """The `values` of a function at the Gauss nodes of ascending panels, a row for each."""

    starts: np.ndarray
    widths: np.ndarray
    values: np.ndarray
    resolved: bool

    @classmethod
    def fit(cls, function: Function, edges: np.ndarray, allowed: Allowance, most: int) -> Panels:
        """Refine the panels between `edges`. If `most` are too few, they are not `resolved`."""
        starts, widths, done, resolved = edges[:-1], np.diff(edges), [], True
        for halvings in range(_MOST_HALVINGS + 1):
            nodes = nodes_of(starts, widths)
            values = function(nodes.ravel()).reshape(nodes.shape)
            errors = np.abs(values @ to_legendre(ORDER)[:, -4:]).max(1)
            rough = (errors > allowed(starts, widths, values)) & (halvings < _MOST_HALVINGS)
            most -= len(starts)
            if 2 * rough.sum() > max(most, 0):
                rough[:], resolved = False, False
            done.append((starts[~rough], widths[~rough], values[~rough]))
            if not rough.any():
                break
            halves = widths[rough] / 2
            starts, widths = np.append(starts[rough], starts[rough] + halves), np.tile(halves, 2)
        starts, widths, values = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(starts)
        return cls(starts[order], widths[order], values[order], resolved)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        index = (np.searchsorted(self.starts, x, side="right") - 1).clip(0)
        local = 2 * (x - self.starts[index]) / self.widths[index] - 1
        current = previous = np.zeros(np.shape(x))
        for n, row in reversed(list(enumerate((self.values @ to_legendre(ORDER)).T))):  # Clenshaw
            step = (2 * n + 1) / (n + 1) * local * current - (n + 1) / (n + 2) * previous
            current, previous = row.take(index) + step, current
        return current


def nodes_of(starts: np.ndarray, widths: np.ndarray, order: int = ORDER) -> np.ndarray:
    """The Gauss nodes of panels, along a new last axis."""
    return starts[..., None] + widths[..., None] * gauss_rule(order)[0]


@functools.cache
def to_legendre(order: int) -> np.ndarray:
    """The matrix that takes a row of values at Gauss nodes to Legendre coefficients."""
    return np.linalg.inv(
        np.polynomial.legendre.legvander(2 * gauss_rule(order)[0] - 1, order - 1)
    ).T
