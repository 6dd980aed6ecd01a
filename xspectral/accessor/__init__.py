"""Registers ``.spectral`` with xarray. Its methods are in `methods`, and load on first use."""

from typing import Any

import xarray as xr


class _OnFirstUse:
    """Stands in for `SpectralAccessor`, so that importing xspectral does not import all of it."""

    @staticmethod
    def _accessor() -> Any:
        from xspectral.accessor.methods import SpectralAccessor

        return SpectralAccessor

    def __call__(self, data: xr.DataArray | xr.Dataset) -> Any:
        return self._accessor()(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._accessor(), name)


xr.register_dataarray_accessor("spectral")(_OnFirstUse())
xr.register_dataset_accessor("spectral")(_OnFirstUse())
