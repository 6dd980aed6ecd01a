"""Accessor methods: storage."""

from xspectral.accessor.binding import method
from xspectral.io.writing import to_netcdf


class StorageMethods:
    to_netcdf = method(to_netcdf, on_dataset=None)
