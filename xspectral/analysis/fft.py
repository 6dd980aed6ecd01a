"""The Fourier transform and its inverse."""

import functools
import math
import operator
import zlib
from dataclasses import replace

import numpy as np
import numpy.typing as npt
import xarray as xr

from xspectral.analysis.shared.estimation import analysis_grid
from xspectral.analysis.shared.labels import label_spectrum, read_frequencies, require_whole
from xspectral.analysis.shared.planning import Extent, Recipe, padded
from xspectral.analysis.shared.provenance import read_record, with_record
from xspectral.chunked.inverse import run_inverse
from xspectral.chunked.pieces import along
from xspectral.chunked.spectra import run_estimator
from xspectral.errors import MissingDimensionError, SpectralError, check_choice
from xspectral.grid.frequencies import Frequencies
from xspectral.grid.lattice import from_lattice, to_lattice
from xspectral.grid.reading import Dims
from xspectral.grid.rescaling import Units
from xspectral.grid.units import Unit, unit_of
from xspectral.numerics.estimates.estimator import AMPLITUDE
from xspectral.numerics.estimates.tapers import Windows


def fft(
    data: xr.DataArray,
    dim: Dims = None,
    *,
    norm: str = "integral",
    window: Windows = None,
    detrend: str | None = None,
    pad: Extent | bool | None = None,
    onesided: bool | str = False,
    units: Units = None,
    angular: bool = False,
    skipna: bool = True,
) -> xr.DataArray:
    """The Fourier transform, with the amplitude and phase of the continuous one.

    F(f) = Δ Σ z(x) exp(-2πi f·x), where Δ is the cell size and x the coordinate itself, whichever
    way it runs. Dates count from the earliest one.

    Parameters
    ----------
    dim
        The dimensions to transform, by default all.
    norm
        ``"integral"`` is the sum above. ``"backward"`` (the plain DFT), ``"ortho"`` (the unitary
        one) and ``"forward"`` are NumPy's, with x counted from the lowest coordinate.
    onesided
        Leave out the negative frequencies of real data, along the last dimension or the one
        named. Nothing is doubled.
    skipna
        Whether gaps count as zero. Otherwise they give NaN, as a slice with no data always does.
    window, detrend, pad, units, angular
        As in `periodogram`, but the window is not corrected for. `ifft` undoes the padding, and
        neither the window nor the detrending.

    Returns
    -------
    DataArray
        Complex, on ascending ``freq_<dim>``. With the default `norm` it is in the data's units
        times those of the coordinates.

    Examples
    --------
    >>> x = np.linspace(-10, 10, 201)
    >>> bell = xr.DataArray(np.exp(-np.pi * x**2), {"x": x})
    >>> round(float(bell.spectral.fft().sel(freq_x=0).real), 12)  # the integral
    1.0
    """
    check_choice("norm", norm, ("integral", "backward", "ortho", "forward"))
    check_choice("skipna", skipna, (True, False))
    grid = analysis_grid(data, dim, "freq_")
    frequencies = Frequencies.of(
        grid, data, units=units, angular=angular, onesided=onesided or False
    )
    real = data.dtype.kind != "c"
    recipe = Recipe.of(frequencies, real=real, window=window, detrend=detrend, scaling="amplitude")
    frequencies = padded(frequencies, recipe.segment, pad)
    scale = _scale(frequencies, norm)
    estimator = recipe.estimator(frequencies, skipna=skipna, scale=scale, products=AMPLITUDE)
    lattice = to_lattice(data, grid)
    values, _ = run_estimator(estimator, [lattice], frequencies.grid.dims, frequencies.sizes)
    unit = unit_of(data)
    if norm == "integral":
        values = _moved(values, frequencies, -1)
        unit = unit and unit * _cell_unit(frequencies)
    result = label_spectrum(
        values, data, frequencies, kind="transform", title="Fourier transform", unit=unit
    )
    return with_record(result, data, grid, norm)


def ifft(data: xr.DataArray, *, dtype: npt.DTypeLike | None = None) -> xr.DataArray:
    """The inverse of `fft`, with the labels, order, dtype and attributes of the original.

    The transform may have been changed in between, or stored in a file, as long as it has kept
    its attributes and all its frequencies. Points that were NaN come back as zero.

    Parameters
    ----------
    dtype
        By default the original's: the imaginary part is dropped if that was real, and the result
        rounded if it held integers. Give ``complex`` or ``float`` to keep these.

    Examples
    --------
    >>> depth = xr.DataArray([3.0, 1.0, 4.0], {"z": [20, 10, 0]}, attrs={"units": "m"})
    >>> back = depth.spectral.fft().spectral.ifft()
    >>> back.z.values.tolist(), back.round(12).values.tolist(), back.units
    ([20, 10, 0], [3.0, 1.0, 4.0], 'm')
    """
    if "xspectral_source" not in data.attrs:
        raise MissingDimensionError(
            "ifft() needs the result of .spectral.fft(), and the data lacks its attribute "
            "'xspectral_source'. If arithmetic dropped the attributes, put them back with "
            ".assign_attrs(transform.attrs)."
        )
    frequencies = read_frequencies(data)
    require_whole(data, frequencies, "ifft()")
    try:
        record = read_record(data)
    except (ValueError, TypeError, KeyError, zlib.error) as error:
        raise SpectralError(
            f"The attribute 'xspectral_source' is damaged ({error!r}). Transform the data again."
        ) from None
    values = _moved(data, frequencies, 1) if record["norm"] == "integral" else data
    scale, target = _scale(frequencies, record["norm"]), _numeric(dtype or record["dtype"])
    values = run_inverse(values, frequencies, 1 / scale, target)
    axes = tuple(replace(axis, slots=record["slots"].get(axis.name)) for axis in frequencies.grid)
    result = from_lattice(values, replace(frequencies.grid, axes=axes))
    result = result.assign_coords(record["coords"]).rename(data.name).assign_attrs(record["attrs"])
    result.encoding = record.get("encoding", {})
    if (unit := unit_of(data)) and not _same(unit, record["units"]):
        unit = unit / _cell_unit(frequencies) if record["norm"] == "integral" else unit
        result.attrs["units"] = str(unit)
        result.attrs.pop("standard_name", None)
    return result


def _same(unit: Unit, text: str | None) -> bool:
    other = Unit.parse(text or "")
    return unit.converts_to(other) and math.isclose(unit.factor_to(other), 1)


def _numeric(dtype: npt.DTypeLike) -> np.dtype:
    try:
        if np.dtype(dtype).kind in "biufc":
            return np.dtype(dtype)
    except TypeError:
        pass
    raise SpectralError(f"dtype={dtype!r} is not a type of number. Give float or complex.")


def _scale(frequencies: Frequencies, norm: str) -> float:
    if norm == "integral":
        return frequencies.scaled.cell
    return math.prod(frequencies.shape) ** {"backward": 0.0, "ortho": -0.5, "forward": -1.0}[norm]


def _cell_unit(frequencies: Frequencies) -> Unit:
    return functools.reduce(operator.mul, (axis.unit or Unit() for axis in frequencies.scaled))


def _moved(values: xr.DataArray, frequencies: Frequencies, sign: int) -> xr.DataArray:
    """Turn the phases from the first lattice point to the coordinates' zero, or back with +1."""
    variable = values.variable
    for index, (dim, axis) in enumerate(zip(frequencies.dims, frequencies.grid, strict=True)):
        if axis.start:
            cycles = frequencies.modes(index) * (
                axis.start / axis.step / frequencies.shape[index] % 1
            )
            phases = np.exp(sign * 2j * np.pi * cycles).astype(
                np.result_type(values.dtype, np.complex64)
            )
            variable = variable * along(phases, dim, values)
    return values.copy(deep=False, data=variable.data)
