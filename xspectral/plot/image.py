"""A spectrum over two frequencies, as an image."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xspectral.plot.lines import LINEAR_KINDS, is_signed
from xspectral.plot.text import label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_image(
    ax: Axes, data: xr.DataArray, model: xr.DataArray | None, style: dict[str, Any]
) -> None:
    """The image with its colour bar, and the model as contours at the same scale."""
    rows, columns = (data[dim] for dim in data.dims)
    style = {"rasterized": True} | (style if "norm" in style else _with_scale(data, style))
    mesh = ax.pcolormesh(columns.values, rows.values, data.values, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(data))
    ax.set(xlabel=label_of(columns), ylabel=label_of(rows))
    ax.locator_params(nbins=5)
    if model is not None and np.ptp(expected := model.transpose(*data.dims).values) > 0:
        levels = np.unique(np.quantile(expected, [0.3, 0.6, 0.85, 0.96, 0.995]))
        lines = ax.contour(columns, rows, expected, levels, colors="white", linewidths=0.8)
        ax.clabel(lines, fmt="%.2g", fontsize="x-small")


def _with_scale(data: xr.DataArray, style: dict[str, Any]) -> dict[str, Any]:
    """The style, with a colour scale that suits the values."""
    from matplotlib.colors import LogNorm

    kind, positive = data.attrs["xspectral_kind"], data.values[data.values > 0]
    if kind == "phase":
        return {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi} | style
    if is_signed(data.values):
        reach = np.nanmax(np.abs(data.values))
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | style
    if kind in LINEAR_KINDS or not positive.size:
        return style
    # The lowest values are chance, or the removed mean's rounding error.
    style = {"vmin": np.quantile(positive, 0.02), "vmax": positive.max()} | style
    norm = LogNorm(style.pop("vmin"), style.pop("vmax"))
    return style | {"norm": norm}
