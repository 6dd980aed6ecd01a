"""A spectrum over two frequencies, as an image."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xspectral.plot.text import label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_image(
    ax: Axes,
    data: xr.DataArray,
    model: xr.DataArray | None,
    logarithmic: bool,
    style: dict[str, Any],
) -> None:
    """The image with its colour bar, and the model as contours at the same scale."""
    from matplotlib.colors import LogNorm

    rows, columns = (data[dim] for dim in data.dims)
    values, positive = data.values, data.values[data.values > 0]
    if logarithmic and positive.size and "norm" not in style:
        style = dict(style)
        # The lowest values are chance, or the removed mean's rounding error.
        low, high = np.quantile(positive, 0.02), positive.max()
        style["norm"] = LogNorm(style.pop("vmin", low), style.pop("vmax", high))
    elif data.attrs["xspectral_kind"] == "phase" and "norm" not in style:
        style = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi} | style
    style = {"rasterized": True} | style
    mesh = ax.pcolormesh(columns.values, rows.values, values, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(data))
    ax.set(xlabel=label_of(columns), ylabel=label_of(rows))
    ax.locator_params(nbins=5)
    if model is not None and np.ptp(expected := model.transpose(*data.dims).values) > 0:
        levels = np.unique(np.quantile(expected, [0.3, 0.6, 0.85, 0.96, 0.995]))
        lines = ax.contour(columns, rows, expected, levels, colors="white", linewidths=0.8)
        ax.clabel(lines, fmt="%.2g", fontsize="x-small")
