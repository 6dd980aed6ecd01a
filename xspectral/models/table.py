"""The numbers of a spectrum as a frozen value, read from a labelled spectrum or from JSON."""

import base64
import functools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from xspectral.errors import SpectralError
from xspectral.grid.quantity import Amount, Quantity, is_pint, magnitude, pint_unit
from xspectral.grid.units import Unit, unit_of
from xspectral.models import parameters
from xspectral.numerics.covariances.tabulated import centred, spread_rings

_KINDS = ("density", "radial_density", "radial_mean")


class Table(Mapping[str, Any]):
    """How the variance is shared among the Fourier modes of a lattice.

    ``dims``, ``shape`` and ``steps`` describe the lattice, and ``variance`` is the total. Either
    ``modes`` holds each mode's variance, as base 64 of little-endian doubles laid out as by
    ``rfftn``; or ``rings`` holds that between ``edges``, in cycles per unit of the steps, and
    ``left_out``, if it is known, that of the other modes.
    """

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        size = f"{len(self['rings'])} rings" if "rings" in self else "modes"
        lattice = " x ".join(map(str, self["shape"]))
        return f"<{size} of {lattice} points, variance {magnitude(self['variance']):.4g}>"

    def shares(self) -> np.ndarray:
        """Each mode's share of the variance, laid out by `centred`. It must not be written to."""
        return _shares(self)


def as_table(value: Any, name: str) -> Table:
    """The check of a parameter that is a spectrum, or what JSON keeps of one."""
    if isinstance(value, Table):
        return value
    if isinstance(value, Mapping) and "shape" in value:
        return _from_document(value)
    attrs = getattr(value, "attrs", {})
    if attrs.get("xspectral_kind") not in _KINDS or "xspectral_grid" not in attrs:
        raise SpectralError(
            f"{name}= is of type {type(value).__name__} and kind {attrs.get('xspectral_kind')!r}, "
            "and must be one variable's spectral density, as periodogram(), welch(), multitaper(), "
            "radial_spectrum() and density() return, with its attributes (keep_attrs=True). For "
            "numbers from elsewhere, interpolate them in a function for xs.FromDensity."
        )
    return _from_spectrum(value)


def _from_spectrum(spectrum: Any) -> Table:
    try:
        layout = json.loads(spectrum.attrs["xspectral_grid"])
        dims: Any = [axis["name"] for axis in layout["axes"]]
        shape = layout["shape"]
        turn = 2 * math.pi if layout["angular"] else 1.0
        steps: Any = [_step(axis | axis.get("scaled", {})) for axis in layout["axes"]]
    except (ValueError, TypeError, KeyError) as error:
        raise SpectralError(
            f"The attribute 'xspectral_grid' is damaged ({error!r}). Compute the spectrum again."
        ) from None
    spacings = [turn / (size * magnitude(step)) for size, step in zip(shape, steps, strict=True)]
    kind = spectrum.attrs["xspectral_kind"]
    names = [f"freq_{dim}" for dim in dims] if kind == "density" else ["freq_r"]
    values, unit = _values(spectrum, names)
    cell_units = [unit_of(spectrum[name]) or Unit() for name in names]
    cell_units *= len(dims) if kind == "radial_mean" else 1
    unit = unit and math.prod(cell_units, start=unit)  # type: ignore[call-overload]
    if kind != "density":
        entries = _rings(spectrum, values, math.prod(spacings), turn)
        return _table(dims, shape, steps, entries, unit)
    if [axis["kind"] for axis in layout["axes"]].count("latitude") == 0:
        # Without latitudes, a grid cannot say how long its degrees of longitude are.
        own = zip(layout["axes"], steps, strict=True)
        steps = [_step(axis) if axis["kind"] == "longitude" else step for axis, step in own]
    modes = _modes(spectrum, values, names, shape, spacings, layout["onesided"])
    order = sorted(range(len(dims)), key=lambda axis: spectrum.dims.index(names[axis]))
    dims, shape, steps = zip(*((dims[i], shape[i], steps[i]) for i in order), strict=True)
    half = modes.transpose(order)[..., : shape[-1] // 2 + 1].astype("<f8")
    return _table(dims, shape, steps, {"modes": base64.b64encode(half.tobytes()).decode()}, unit)


def _step(axis: Mapping[str, Any]) -> Amount:
    return Quantity(axis["step"], Unit.parse(axis["unit"])) if axis["unit"] else axis["step"]


def _values(spectrum: Any, names: list[str]) -> tuple[np.ndarray, Unit | None]:
    others = [dim for dim in spectrum.dims if dim not in names]
    if many := [dim for dim in others if spectrum.sizes[dim] != 1]:
        raise SpectralError(
            f"The spectrum has the other dimensions {many}, and a model is one spectrum. Average "
            f"over them with .mean({many}, keep_attrs=True), or select one point."
        )
    if missing := [name for name in names if name not in spectrum.dims]:
        raise SpectralError(
            f"The spectrum has lost its dimension {missing[0]!r}. Give all of it, or estimate it "
            "along the other dimensions only."
        )
    values, unit = spectrum.squeeze(others).transpose(*names).data, unit_of(spectrum)
    if is_pint(values):
        values, unit = values.magnitude, pint_unit(values)
    if values.dtype.kind == "c":
        raise SpectralError("The spectrum is complex. Give a power spectrum, not a cross spectrum.")
    return np.array(values, dtype=float), unit


def _modes(
    spectrum: Any,
    density: np.ndarray,
    names: list[str],
    shape: list[int],
    spacings: list[float],
    onesided: bool,
) -> np.ndarray:
    """The variance of each mode, in the order of the DFT."""
    numbers = [np.arange(size) - size // 2 for size in shape]
    if onesided:
        numbers[-1] = np.arange(shape[-1] // 2 + 1)
    for name, made, spacing in zip(names, numbers, spacings, strict=True):
        found = np.asarray(spectrum[name].values) / spacing
        if found.shape != made.shape or not np.allclose(found, made, 1e-6, 1e-6):
            raise SpectralError(
                f"A model needs all {len(made)} frequencies of {name!r} in ascending order, and "
                f"the {len(found)} that are there differ. Set unwanted ones to zero with "
                ".where(keep, 0) instead of dropping them."
            )
    modes = np.zeros(shape)
    modes[np.ix_(*numbers)] = _checked(density) * math.prod(spacings)
    # A real field has the same at f and -f. This also undoes the doubling of a one-sided density.
    return (modes + modes[np.ix_(*(-np.arange(size) for size in shape))]) / 2


def _rings(spectrum: Any, values: np.ndarray, cell: float, turn: float) -> dict[str, Any]:
    needed = ("freq_r_lower", "freq_r_upper", "mode_count")
    lower, upper, counts = (np.asarray(spectrum.coords.get(name, [])) for name in needed)
    if not 0 < len(values) == len(lower) == len(upper) == len(counts) or any(
        lower[1:] != upper[:-1]
    ):
        raise SpectralError(
            f"A radial spectrum needs its coordinates {needed} and rings that follow each other. "
            "Set unwanted ones to zero with .where(keep, 0) instead of dropping them."
        )
    mean = spectrum.attrs["xspectral_kind"] == "radial_mean"
    rings = np.where(counts > 0, values, 0) * (counts * cell if mean else upper - lower)
    edges = np.append(lower, upper[-1]) / turn
    entries: dict[str, Any] = {"edges": tuple(edges.tolist()), "rings": tuple(rings.tolist())}
    for name in ("variance_left_out", f"{spectrum.name}_variance_left_out"):
        if name in spectrum.coords:
            entries["left_out"] = float(spectrum[name].values.item())
    return entries


def _checked(values: Any) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if bad := np.count_nonzero(~(values >= 0) | np.isinf(values)):
        raise SpectralError(
            f"The spectrum has {bad} values that are missing, infinite or negative, and a density "
            "is zero or more everywhere. Replace them, as with .where(spectrum > 0, 0)."
        )
    return values


def _table(dims: Any, shape: Any, steps: Any, entries: dict[str, Any], unit: Unit | None) -> Table:
    lattice = {"dims": tuple(dims), "shape": tuple(shape), "steps": tuple(steps)}
    total = float(_variances(lattice | entries).sum())
    variance = parameters.variance(total if unit is None else Quantity(total, unit), "spectrum")
    return Table(lattice | {"variance": variance} | entries)


def _from_document(document: Mapping[str, Any]) -> Table:
    try:
        entries: dict[str, Any] = {
            "dims": parameters.dimensions(document["dims"], "dims"),
            "shape": tuple(int(parameters.number(1)(size, "shape")) for size in document["shape"]),
            "steps": tuple(parameters.positive(step, "steps") for step in document["steps"]),
            "variance": parameters.variance(document["variance"], "variance"),
        }
        if not len(entries["dims"]) == len(entries["shape"]) == len(entries["steps"]):
            raise ValueError("dims, shape and steps differ in length")
        if "modes" in document:
            entries["modes"] = str(document["modes"])
        else:
            entries |= {key: tuple(map(float, document[key])) for key in ("edges", "rings")}
            entries |= {key: float(document[key]) for key in ("left_out",) if key in document}
        table = Table(entries)
        table.shares()
    except (ValueError, TypeError, KeyError, IndexError, MemoryError) as error:
        raise SpectralError(
            f"The tabulated spectrum is damaged ({error!r:.200}). Write it with model.to_json()."
        ) from None
    return table


def _variances(table: Mapping[str, Any]) -> np.ndarray:
    shape = table["shape"]
    halved = (*shape[:-1], shape[-1] // 2 + 1)
    if "modes" in table:
        half = np.frombuffer(base64.b64decode(table["modes"]), "<f8").reshape(halved)
        return centred(_checked(half), shape)
    edges, rings, left_out = _checked(table["edges"]), table["rings"], table.get("left_out")
    if len(edges) != len(rings) + 1 or np.any(np.diff(edges) <= 0):
        raise SpectralError("The edges do not ascend round the rings. Compute the spectrum again.")
    _checked([*rings, left_out or 0])
    frequencies = list(map(np.fft.fftfreq, shape, map(magnitude, table["steps"])))
    return centred(
        spread_rings(edges, np.array(rings), left_out, frequencies)[..., : halved[-1]], shape
    )


@functools.lru_cache(maxsize=4)
def _shares(table: Table) -> np.ndarray:
    variances = _variances(table)
    return variances / (variances.sum() or 1)
