"""Merge the chunks along some axes, and split the others to stay near dask's chunk size."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import xarray as xr

#: A ``dask.array.Array``, which is not imported until it is needed.
LazyArray: TypeAlias = Any
Chunks: TypeAlias = tuple[tuple[int, ...], ...]


def chunk_bytes() -> int:
    """Dask's ``array.chunk-size``, the one setting that bounds a task's memory."""
    import dask
    from dask.utils import parse_bytes

    return parse_bytes(dask.config.get("array.chunk-size"))


def slice_fits(data: xr.DataArray, dims: Sequence[str], growth: float = 1.0) -> bool:
    """Whether one slice over `dims` may be held whole: always, if the data is not lazy.

    `growth` is how many times larger than the slice the result of working on it is.
    """
    size = math.prod(data.sizes[dim] for dim in dims) * data.dtype.itemsize * growth
    return data.chunks is None or size <= chunk_bytes()


def merged(array: LazyArray, axes: Sequence[int], growth: float = 1.0) -> LazyArray:
    """The array with one chunk along each of `axes`. Dask moves the data by P2P on a cluster."""
    whole = {axis % array.ndim: (array.shape[axis],) for axis in axes}
    return array.rechunk(fitted_chunks(array.chunks, whole, array.dtype.itemsize * growth))


def fitted_chunks(chunks: Chunks, fixed: Mapping[int, tuple[int, ...]], item: float) -> Chunks:
    """`chunks` with the `fixed` ones put in, and the others split until a chunk fits.

    `item` is the bytes per value. Leading axes are split first, which keeps rows contiguous, and
    existing boundaries are kept, so that no more data moves than has to.
    """
    result = [fixed.get(axis, sizes) for axis, sizes in enumerate(chunks)]
    for axis, sizes in enumerate(chunks):
        size = math.prod(map(max, result)) * item
        if axis not in fixed and size > chunk_bytes():
            longest = max(1, int(max(sizes) * chunk_bytes() / size))
            result[axis] = tuple(part for whole in sizes for part in even_parts(whole, longest))
    return tuple(result)


def even_parts(total: int, longest: int) -> tuple[int, ...]:
    """The fewest nearly equal sizes, none above `longest`, that add up to `total`."""
    count = max(1, -(-total // longest))
    size, larger = divmod(total, count)
    return (size + 1,) * larger + (size,) * (count - larger)
