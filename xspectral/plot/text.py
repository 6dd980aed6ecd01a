"""The words on a picture."""

import re
import textwrap

import numpy as np
import xarray as xr

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_POWER = re.compile(r"(?<=[^\W\d])-?\d+(?= |$)")
_LINE = 40


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: str, units: object) -> str:
    """A label such as ``power [K² day]``."""
    words = textwrap.fill(name, _LINE, max_lines=3, placeholder=" …")
    if units is None or str(units) == "1":
        return literal(words)
    scale, symbols = re.fullmatch(r"([\d.]\S* ?)?(.*)", str(units), re.DOTALL).groups("")  # type: ignore[union-attr]
    raised = scale + _POWER.sub(lambda power: power[0].translate(_RAISED), symbols)
    space = "\n" if len(words.rpartition("\n")[2] + raised) > _LINE else " "
    return literal(f"{words}{space}[{raised}]")


def label_of(data: xr.DataArray) -> str:
    return with_units(str(data.attrs.get("long_name", data.name or "")), data.attrs.get("units"))


def entry_name(coordinate: xr.DataArray) -> str:
    """A legend's words for one entry of a dimension."""
    value = coordinate.values[()]
    if coordinate.dtype.kind == "M":
        value = np.datetime_as_string(value, unit="auto")
    return literal(f"{coordinate.name} = {value:{'.6g' if coordinate.dtype.kind == 'f' else ''}}")
