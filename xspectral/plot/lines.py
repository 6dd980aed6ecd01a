"""A spectrum along one frequency, as lines."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xspectral.errors import warn_accuracy
from xspectral.grid.axis import Axis as GridAxis
from xspectral.plot.text import label_of, literal, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Values this far below the peak are rounding errors, and would squash the rest of the picture.
_DEPTH = 1e-24

LINEAR_KINDS = ("coherence", "phase")


def is_signed(values: np.ndarray) -> bool:
    """Whether there are negative values beyond rounding, which a log scale would hide."""
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0) < -1e-12 * finite.max(initial=0))


def draw_line(
    ax: Axes, data: xr.DataArray, band: xr.Dataset | None, both_sides: bool, style: dict[str, Any]
) -> None:
    """One spectrum and its band. With `both_sides`, negative frequencies are drawn dashed."""
    (dim,) = data.dims
    frequency = data[dim].values
    if data.attrs["xspectral_kind"] == "phase" and not {"linestyle", "ls"} & set(style):
        style = {"linestyle": "none", "marker": "."} | style  # a line would cross at every wrap
    for sign in (1, -1) if both_sides else (1,):
        side = sign * frequency > 0
        (line,) = ax.plot(sign * frequency[side], data.values[side], **style)
        if sign < 0:
            line.set(color=ax.lines[-2].get_color(), linestyle="--", label="negative frequencies")
        if band is not None:
            ends = (band[end].values[side] for end in ("lower", "upper"))
            ax.fill_between(sign * frequency[side], *ends, color=line.get_color(), alpha=0.2, lw=0)


def label_axes(ax: Axes, data: xr.DataArray, dim: str) -> None:
    ax.set(xscale="log", xlabel=label_of(data[dim]), ylabel=label_of(data))
    _plain_ticks(ax.xaxis)
    shown = data.where(data[dim] != 0).values
    if not np.isfinite(ax.dataLim.intervalx).all():  # the default range has zero, and no period
        magnitudes = np.abs(data[dim].values)
        ax.set_xlim(magnitudes[magnitudes > 0].min() / 2, magnitudes.max() * 2)
    if is_signed(np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])):
        ax.set_yscale("linear")
    elif data.attrs["xspectral_kind"] not in LINEAR_KINDS and (shown > 0).any():
        ax.set_yscale("log", nonpositive="mask")
        if ax.get_ylim()[0] < (floor := _DEPTH * float(np.nanmax(shown))):
            ax.set_ylim(floor, 10 * float(np.nanmax(shown)))
    elif data.attrs["xspectral_kind"] == "coherence":
        ax.set_ylim(0, 1.02)


def _plain_ticks(axis: Axis) -> None:
    """Plain numbers at the decades, and over a short range at 2 and 5 times them too."""

    def minor(value: float, position: float) -> str:
        low, high = sorted(axis.get_view_interval())
        return f"{value:g}" if high < 150 * low and f"{value:e}"[0] in "25" else ""

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(minor)


def set_period_axis(ax: Axes, axis: GridAxis | None, turn: float) -> None:
    """Show ``turn / x`` along the top, in place of the axis that an earlier spectrum put there."""

    def inverse(values: Any) -> np.ndarray:
        return turn / np.maximum(np.asarray(values, dtype=float), 1e-300)

    for earlier in [child for child in ax.child_axes if child.get_gid() == "period"]:
        earlier.remove()
    if axis is not None:
        top = ax.secondary_xaxis("top", functions=(inverse, inverse), gid="period")
        _plain_ticks(top.xaxis)
        top.set_xlabel(with_units("period" if axis.kind == "time" else "wavelength", axis.unit))


def warn_of_other_units(ax: Axes, frequency: xr.DataArray) -> None:
    shown, new = ax.get_xlabel(), label_of(frequency)
    if ax.lines and "frequency" in shown and shown.partition("[")[2] != new.partition("[")[2]:
        warn_accuracy(
            f"The axes show {shown!r}, and are now labelled {new!r}, which is wrong for the "
            "earlier lines. Make the spectra with the same units=, or give other axes with ax=."
        )


def draw_slopes(ax: Axes, data: xr.DataArray, dim: str, slopes: Sequence[float]) -> None:
    """Power laws over the middle of the frequencies, which start together above the spectrum."""
    top = data.max([other for other in data.dims if other != dim])
    top = top[((top[dim] > 0) & (top > 0)).values].sortby(dim)
    if top.size < 2:
        return
    frequency = top[dim].values
    ends = frequency[0] * (frequency[-1] / frequency[0]) ** np.array([0.45, 0.85])
    near = np.abs(np.log(frequency / ends[0]))
    start = 4 * np.median(top.values[near <= near.min() + 0.5])
    for slope in slopes:
        heights = start * (ends / ends[0]) ** slope
        ax.plot(ends, heights, color="0.35", linestyle=":", linewidth=1.2)
        fraction = Fraction(slope).limit_denominator(6)
        text = str(fraction) if abs(fraction - slope) < 1e-9 else f"{slope:.3g}"
        where: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(literal(text.replace("-", "−")), (ends[1], heights[1]), color="0.35", **where)
