"""Store a complex variable as two real ones, which every NetCDF reader understands."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xspectral.chunked.mapping import Output, map_slices
from xspectral.errors import SpectralError

_PART = "xspectral_complex_part"
_TITLES = {"real": "real part of ", "imag": "imaginary part of "}
_KEPT_ENCODING = ("grid_mapping", "zlib", "compression", "complevel", "shuffle")


def split_complex(dataset: xr.Dataset) -> xr.Dataset:
    """Replace each complex variable by ``<name>_real`` and ``<name>_imag``."""
    for name, variable in dict(dataset.variables).items():
        if variable.dtype.kind != "c":
            continue
        parts = {f"{name}_{part}": _part(variable, part, str(name)) for part in _TITLES}
        if taken := [key for key in parts if key in dataset.variables]:
            raise SpectralError(
                f"The complex variable {name!r} is stored as {' and '.join(map(repr, parts))}, "
                f"but {taken[0]!r} exists already. Rename one of them."
            )
        assign = dataset.assign_coords if name in dataset.coords else dataset.assign
        dataset = assign(parts).drop_vars([name])
    return dataset


def join_complex(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `split_complex`, without reading any values. A part on its own stays as it is."""
    for key, real in dict(dataset.variables).items():
        name = str(key).removesuffix("_real")
        imag = dataset.variables.get(f"{name}_imag")
        if imag is None or name in dataset.variables:
            continue
        if (real.attrs.get(_PART), imag.attrs.get(_PART)) != tuple(_TITLES):
            continue
        attrs = {k: v for k, v in real.attrs.items() if k != _PART}
        attrs["long_name"] = str(attrs.get("long_name", name)).removeprefix(_TITLES["real"])
        if attrs["long_name"] == name:
            del attrs["long_name"]
        joined = xr.Variable(real.dims, _joined(real, imag), attrs, _encoding(real))
        assign = dataset.assign_coords if key in dataset.coords else dataset.assign
        dataset = assign({name: joined}).drop_vars([key, f"{name}_imag"])
    return dataset


def _part(variable: xr.Variable, part: str, name: str) -> xr.Variable:
    title = _TITLES[part] + str(variable.attrs.get("long_name", name))
    attrs = variable.attrs | {"long_name": title, _PART: part}
    return xr.Variable(variable.dims, getattr(variable.data, part), attrs, _encoding(variable))


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    return {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding}


def _joined(real: xr.Variable, imag: xr.Variable) -> Any:
    if real.chunks is None:
        return indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_OnDisk(real, imag)))
    output = Output(np.result_type(real.dtype, np.complex64), {})
    return map_slices(_complex, [xr.DataArray(real), xr.DataArray(imag)], [], [output])[0].data


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    # real + 1j * imag would spread an infinity or a NaN in one part to the other.
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values


class _OnDisk(BackendArray):
    """Reads only what is asked for, as any variable that xarray opens without dask does."""

    def __init__(self, real: xr.Variable, imag: xr.Variable) -> None:
        self._parts = real, imag
        self.shape, self.dtype = real.shape, np.result_type(real.dtype, np.complex64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return _complex(*(part[key].values for part in self._parts))
