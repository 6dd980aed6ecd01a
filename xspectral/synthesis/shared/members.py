"""Number the members and slices of an ensemble that is made from data."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xspectral.grid.lattice import to_lattice
from xspectral.grid.reading import MEMBERS
from xspectral.numerics.samplers.surrogates import unrepeated
from xspectral.synthesis.shared.layout import Layout


def field_numbers(layout: Layout, size: int | None, shared: bool = False) -> list[xr.DataArray]:
    """Two arrays for `map_slices` that `summed` makes into the number of each slice's noise.

    They are apart because the sum of them would be too large for a graph. With `shared`, all
    slices of a member have one number.
    """
    outer = set(layout.sizes) - {*layout.grid.dims, *[MEMBERS] * (size is not None)}
    dims: Sequence = [] if shared else sorted(outer, key=lambda dim: (dim != MEMBERS, str(dim)))
    shape = [layout.sizes[dim] for dim in dims]
    slices = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), dims=dims)
    if size is None:
        return [xr.DataArray(0), slices]
    members = xr.DataArray(np.arange(size) * slices.size, dims=MEMBERS)
    return [members.chunk({MEMBERS: layout.chunks[MEMBERS]}) if layout.chunks else members, slices]


def lattice_for(layout: Layout, data: xr.DataArray) -> xr.DataArray:
    """The data on the lattice, lazy if the ensemble is to be."""
    values = to_lattice(data, layout.grid)
    if layout.chunks is None or values.chunks is not None:
        return values
    batch = {dim: layout.chunks[dim] for dim in values.dims if dim not in layout.grid.dims}
    return values.copy(deep=False, data=values.variable.chunk(batch).data)


def summed(members: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """The numbers in a block, with length one along the axes that do not change them."""
    return np.asarray(unrepeated(members) + unrepeated(slices))
