"""A model's folded density, made comparable with a spectrum from that spectrum's attributes."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xspectral.analysis.density import density
from xspectral.analysis.radial_spectrum import radial_spectrum
from xspectral.analysis.shared.labels import label_spectrum, read_frequencies
from xspectral.analysis.shared.planning import Recipe
from xspectral.errors import SpectralError
from xspectral.grid.axis import Axis
from xspectral.grid.frequencies import Frequencies
from xspectral.grid.units import unit_of

_KINDS = ("density", "spectrum", "radial_density", "radial_mean")
_MARKS = {
    "latitude": {"units": "degrees_north"},
    "longitude": {"units": "degrees_east"},
    "horizontal": {"axis": "X"},
    "vertical": {"axis": "Z"},
    "time": {"axis": "T"},
}


def model_like(model: Any, spectrum: xr.DataArray) -> xr.DataArray:
    """The model at the spectrum's frequencies, in its units, scaling and rings."""
    kind, frequencies = spectrum.attrs["xspectral_kind"], read_frequencies(spectrum)
    if kind not in _KINDS or spectrum.dtype.kind == "c":
        raise SpectralError(
            f"A model cannot be drawn over the {spectrum.attrs.get('long_name', kind)}. Leave "
            "model= out, or plot the spectrum of a single variable."
        )
    template, dims = _template(spectrum, frequencies), frequencies.grid.dims
    folded = density(
        template,
        model,
        dims,
        segment=dict(zip(dims, map(min, frequencies.shape, frequencies.grid.shape), strict=True)),
        pad=dict(zip(dims, frequencies.shape, strict=True)),
        onesided=frequencies.onesided and dims[-1],
    )
    scale = _scale(spectrum, frequencies) / frequencies.grid.cell
    expected = label_spectrum(folded * scale, template, frequencies)
    if "freq_r" in spectrum.dims:
        edges = np.union1d(spectrum["freq_r_lower"], spectrum["freq_r_upper"])
        units = "degree" if frequencies.scaled.spherical else None
        statistic = kind.removeprefix("radial_")
        rings = radial_spectrum(expected, bins=edges, statistic=statistic, units=units)
        rings = rings.isel(freq_r=np.searchsorted(edges, spectrum["freq_r_lower"].values))
        return rings.assign_coords(freq_r=spectrum["freq_r"].variable)
    kept = {dim: spectrum[dim].values for dim in frequencies.dims if dim in spectrum.coords}
    averaged = [dim for dim in frequencies.dims if dim not in kept]
    return expected.sel(kept, method="nearest").mean(averaged, keep_attrs=True)


def _scale(spectrum: xr.DataArray, frequencies: Frequencies) -> float:
    """What turns a density per cycle per step into the spectrum's values."""
    recipe = Recipe.read(spectrum)
    if recipe is None or recipe.scaling == "density":
        return frequencies.density_scale
    tapers = zip(recipe.estimator(frequencies).tapers, recipe.segment, strict=True)
    return math.prod(1 / n if w is None else (w**2).sum() / w.sum() ** 2 for w, n in tapers)


def _template(spectrum: xr.DataArray, frequencies: Frequencies) -> xr.DataArray:
    """Data that takes no room, whose coordinates read as the grid the spectrum was made on."""
    batch = spectrum.isel({d: 0 for d in spectrum.dims if str(d).startswith("freq_")}, drop=True)
    batch = batch.drop_vars(frequencies.dims, errors="ignore")
    coords = {axis.name: (axis.name, axis.positions, _attrs(axis)) for axis in frequencies.grid}
    sphere = {"grid_mapping_name": "latitude_longitude", "earth_radius": frequencies.grid.radius}
    values = np.broadcast_to(0.0, batch.shape + frequencies.grid.shape)
    template = xr.DataArray(values, batch.coords, (*batch.dims, *frequencies.grid.dims))
    if unit := unit_of(spectrum):
        per = {"spectrum": None, "radial_density": frequencies.units[0]}
        cell = per.get(spectrum.attrs["xspectral_kind"], frequencies.cell_unit)
        template.attrs["units"] = str((unit * cell if cell else unit).root())
    return template.assign_coords(coords).assign_coords(xspectral_sphere=((), 0, sphere))


def _attrs(axis: Axis) -> dict[str, str]:
    if axis.calendar:
        return {"units": f"{axis.unit} since 2000-01-01", "calendar": axis.calendar}
    return ({"units": str(axis.unit)} if axis.unit else {}) | _MARKS.get(axis.kind, {})
