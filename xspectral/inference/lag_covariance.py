"""A kernel's covariance in the forms that the likelihoods take."""

import math

import numpy as np

from xspectral.errors import SpectralError, warn_accuracy
from xspectral.grid.grid import Grid
from xspectral.models.kernels.base import Kernel
from xspectral.numerics.pooled_expectation import torus_lags
from xspectral.numerics.pooling import Layout
from xspectral.numerics.torus import wrapped_along

_MOST_IMAGES = 256


def torus_covariance(kernel: Kernel, layout: Layout, even: bool) -> np.ndarray:
    """A flat kernel at the lags that `PooledExpectation` takes."""
    return _with_images(kernel, torus_lags(layout, even))


def ring_covariance(
    kernel: Kernel, layout: Layout, even: bool, other: int | None = None
) -> np.ndarray:
    """On (ring, *lags): the covariance of each ring with itself, or with the `other` one."""
    _check_seams(kernel.grid)
    rings = kernel.grid.find("latitude")
    assert rings is not None
    along = [axis for axis in kernel.grid if axis is not rings]
    lags = (cells * axis.step for cells, axis in zip(torus_lags(layout, even), along, strict=True))
    latitudes, *spread = np.ix_(rings.positions, *lags)
    first, second = [np.zeros_like(latitudes[:1])] * len(along), list(spread)
    place = kernel.grid.dims.index(rings.name)
    first.insert(place, latitudes if other is None else latitudes[other : other + 1])
    second.insert(place, latitudes)
    shape = np.broadcast_shapes(*(array.shape for array in second))
    return np.broadcast_to(kernel.between(first, second), shape)


def dense_covariance(kernel: Kernel, grid: Grid) -> np.ndarray:
    """The matrix of all pairs of points."""
    if kernel.on_sphere or not all(axis.regular for axis in grid):
        _check_seams(kernel.grid)
        pairs = np.ix_(*[axis.positions for axis in grid] * 2)
        matrix = kernel.between(pairs[: len(grid)], pairs[len(grid) :])
    else:
        table = _with_images(kernel, [np.arange(1 - size, size) for size in grid.shape])
        windows = np.lib.stride_tricks.sliding_window_view(table, grid.shape)
        matrix = np.flip(windows, tuple(range(len(grid))))
    return np.broadcast_to(matrix, grid.shape * 2).reshape(math.prod(grid.shape), -1)


def _with_images(kernel: Kernel, offsets: list[np.ndarray]) -> np.ndarray:
    """The covariance at these lags, summed over its images along the periodic axes."""
    grid = kernel.grid
    if not any(axis.periodic for axis in grid):
        return kernel.on_lattice(offsets)
    if all(axis.periodic for axis in grid):
        density = kernel.folded([np.fft.fftfreq(axis.size, axis.step) for axis in grid])
        wrapped = (lags % size for lags, size in zip(offsets, grid.shape, strict=True))
        return np.fft.ifftn(density).real[np.ix_(*wrapped)] / grid.cell
    periodic = [index for index, axis in enumerate(grid) if axis.periodic]
    reach, most = kernel.reach(1e-14 * kernel.variance), _MOST_IMAGES ** (1 / len(periodic))
    lags = list(offsets)
    for index in periodic:
        if reach[index] > most * grid.shape[index]:
            warn_accuracy(
                f"The covariance reaches round {grid.dims[index]!r} more than {most:.0f} times, and "
                "is cut off there. Pass periodic=False, or on a globe give lengths in kilometres."
            )
        last = math.ceil(min(reach[index], most * grid.shape[index]))
        lags[index] = np.arange(0 if kernel.even else -last, last + 1)
    values = kernel.on_lattice(lags)
    for index in periodic:
        values = wrapped_along(values, index, grid.shape[index], offsets[index], kernel.even)
    return values


def _check_seams(grid: Grid) -> None:
    for axis in grid:
        if axis.periodic and axis.kind != "longitude":
            raise SpectralError(
                f"Dimension {axis.name!r} is periodic, which a likelihood cannot combine with the "
                f"sphere or an uneven axis. Pass periodic={{{axis.name!r}: False}}."
            )
