"""Evaluate a slow function of distance at many points, through a table."""

from collections.abc import Callable

import numpy as np
import scipy

from xspectral.numerics.threads import blocks

_FIRST_TABLE = 256


def through_table(
    function: Callable[[np.ndarray], np.ndarray], r: np.ndarray, tolerance: float = 1e-13
) -> np.ndarray:
    """``function(r)`` for r ≥ 0, by a cubic spline in log r where that saves evaluations.

    The table is refined until it is within the absolute `tolerance`. A function that no table of
    a quarter of r's size can follow is evaluated directly.
    """
    if r.size < 16 * _FIRST_TABLE:
        return function(r)
    least, most = r.min(where=r > 0, initial=np.inf), r.max()
    if not least < most < np.inf:
        return function(r)
    nodes = np.linspace(np.log(least), np.log(most), _FIRST_TABLE + 1)
    values = function(np.exp(nodes))
    while 8 * len(nodes) < r.size:
        coarse = scipy.interpolate.CubicSpline(nodes, values)
        nodes = np.linspace(nodes[0], nodes[-1], 2 * len(nodes) - 1)
        values = np.repeat(values, 2)[:-1]
        values[1::2] = function(np.exp(nodes[1::2]))
        # Halving the step of a cubic spline divides its error by 16.
        if np.abs(coarse(nodes[1::2]) - values[1::2]).max() < 16 * tolerance:
            return _look_up(nodes, values, r, float(function(np.zeros(1))[0]))
    return function(r)


def _look_up(nodes: np.ndarray, values: np.ndarray, r: np.ndarray, at_zero: float) -> np.ndarray:
    # Even nodes need no search, which makes this several times faster than calling the spline.
    cubics = scipy.interpolate.CubicSpline(np.arange(len(nodes)), values).c
    scale = (len(nodes) - 1) / (nodes[-1] - nodes[0])
    flat, result = r.ravel(), np.empty(r.size)
    for block in blocks(r.size, 1, 2**14):
        position = (np.log(np.maximum(flat[block], np.exp(nodes[0]))) - nodes[0]) * scale
        index = np.minimum(position.astype(np.intp), len(nodes) - 2)
        position -= index
        value = cubics[0].take(index)
        for coefficients in cubics[1:]:
            value *= position
            value += coefficients.take(index)
        result[block] = np.where(flat[block] > 0, value, at_zero)
    return result.reshape(r.shape)
