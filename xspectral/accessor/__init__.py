"""The ``spectral`` accessor. Each method is an operation from the layer below."""

import xarray as xr

from xspectral.accessor._fields import FieldsMethods
from xspectral.accessor._files import FilesMethods
from xspectral.accessor._inference import InferenceMethods
from xspectral.accessor._reconstruction import ReconstructionMethods
from xspectral.accessor._resampling import ResamplingMethods
from xspectral.accessor._spectra import SpectraMethods
from xspectral.accessor._storage import StorageMethods
from xspectral.accessor.binding import method
from xspectral.grid.coordinates import with_spacing
from xspectral.grid.reading import read_grid


@xr.register_dataarray_accessor("spectral")
@xr.register_dataset_accessor("spectral")
class SpectralAccessor(
    FieldsMethods,
    SpectraMethods,
    InferenceMethods,
    ReconstructionMethods,
    FilesMethods,
    ResamplingMethods,
    StorageMethods,
):
    """Spectra, models and random fields on the data's own grid."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    grid = method(read_grid, on_dataset=None)
    with_spacing = method(with_spacing, on_dataset=None)
