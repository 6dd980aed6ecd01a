"""``.spectral.plot()``: choose the picture, and gather what goes on it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xspectral.analysis.confidence_interval import KINDS, confidence_interval
from xspectral.analysis.shared.labels import is_spectrum, read_frequencies
from xspectral.analysis.shared.planning import Recipe
from xspectral.errors import SpectralError
from xspectral.models.base import Model
from xspectral.plot.image import draw_image
from xspectral.plot.lines import add_period_axis, draw_line, draw_slopes, label_axes
from xspectral.plot.overlay import model_like
from xspectral.plot.text import entry_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 10


def plot(
    data: xr.DataArray,
    *,
    model: Model | None = None,
    level: float | None = 0.95,
    dof: float | None = None,
    slopes: float | Sequence[float] = (),
    period: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a spectrum: as lines on log axes along one frequency, or as an image over two.

    Lazy data is computed. One more dimension, of up to ten entries, gives a line each. Complex
    values are drawn by their magnitude. A Dataset gets one panel per variable.

    Parameters
    ----------
    model
        A model whose folded density on the spectrum's grid is drawn over it.
    level, dof
        Those of the `confidence_interval` that is shaded round an estimate. None draws none.
    slopes
        Exponents of reference power laws, such as ``[-5/3, -3]``.
    period
        Whether the top axis shows the period or wavelength.
    ax
        Where to draw, by default on the current axes.
    **style
        For Matplotlib's ``plot`` or ``pcolormesh``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> noise = xr.DataArray(np.random.default_rng(0).normal(size=512), dims="time")
    >>> spectrum = noise.spectral.with_spacing(time="1 day").spectral.welch(segment=64)
    >>> spectrum.spectral.plot(slopes=-1).get_xlabel()
    'frequency along time [day⁻¹]'
    """
    plt, frequencies = pyplot(), read_frequencies(data)
    dims, others = _layout(data)
    slopes = _exponents(slopes)
    data = data.squeeze([dim for dim in data.dims if dim not in (*dims, *others)]).compute()
    expected = None if model is None else model_like(model, data)
    recipe, kind = Recipe.read(data), data.attrs["xspectral_kind"]
    banded = level is not None and (recipe or dof) and kind in KINDS and data.dtype.kind != "c"
    band = (
        confidence_interval(data, level, dof=dof) if level and banded and len(dims) == 1 else None
    )
    if data.dtype.kind == "c":
        data = abs(data).assign_attrs(data.attrs, long_name=f"magnitude of the {data.long_name}")
    logarithmic = kind not in ("coherence", "phase")
    ax = ax or plt.gca()
    if len(dims) == 2:
        if slopes:
            raise SpectralError(
                "slopes= needs a spectrum along one frequency. Use .spectral.radial_spectrum()."
            )
        draw_image(ax, data, expected, logarithmic, style)
        return ax
    (dim,) = dims
    symmetric = len(frequencies.dims) == 1 and (recipe is None or recipe.real)
    _draw_lines(ax, data, dim, band, not symmetric and bool((data[dim] < 0).any()), style)
    labels = ax.get_legend_handles_labels()[1]
    if level and band is not None and (label := f"{100 * level:g}% interval") not in labels:
        ax.collections[-1].set_label(label)
    if expected is not None:
        _draw_lines(ax, expected, dim, None, False, {"color": "black", "linewidth": 1, "label": ""})
        ax.lines[-1].set_label("model")
    draw_slopes(ax, data, dim, slopes)
    label_axes(ax, data, dim, logarithmic)
    if period:
        add_period_axis(ax, frequencies, dim)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def plot_panels(
    operation: Callable[..., Any], dataset: xr.Dataset, options: dict[str, Any]
) -> dict[Any, Axes]:
    """One panel for each spectrum of a Dataset, by name. `ax` may hold one Axes for each."""
    spectra = {name: field for name, field in dataset.data_vars.items() if is_spectrum(field)}
    if not spectra:
        raise SpectralError(
            f"None of the variables {list(dataset.data_vars)} is a spectrum. Make one first, as "
            "with .spectral.welch()."
        )
    options = dict(options)
    options |= options.pop("style", {})
    model, axes = options.pop("model", None), options.pop("ax", None)
    if axes is None:
        for spectrum in spectra.values():
            _layout(spectrum)
        size = (6.4, 1 + 3 * len(spectra))
        axes = pyplot().subplots(len(spectra), figsize=size, layout="constrained")[1]
    if np.size(axes) != len(spectra):
        raise SpectralError(
            f"ax= holds {np.size(axes)} axes for the spectra {list(spectra)}. Give one for each, "
            "or select one variable."
        )
    models = model if isinstance(model, Mapping) else dict.fromkeys(spectra, model)
    return {
        name: operation(spectrum, model=models.get(name), ax=ax, **options)
        for (name, spectrum), ax in zip(spectra.items(), np.ravel(axes), strict=True)
    }


def _draw_lines(
    ax: Axes,
    data: xr.DataArray,
    dim: str,
    band: xr.Dataset | None,
    both_sides: bool,
    style: dict[str, Any],
) -> None:
    places = [{other: i} for other in data.dims if other != dim for i in range(data.sizes[other])]
    for place in places or [{}]:
        name = {"label": "".join(entry_name(data[other][i]) for other, i in place.items())}
        draw_line(ax, data.isel(place), band and band.isel(place), both_sides, name | style)


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "plot() needs Matplotlib. Install it with: pip install 'xspectral[plotting]'"
        ) from error
    return matplotlib.pyplot


def _layout(data: xr.DataArray) -> tuple[list[str], list[str]]:
    """The frequency dimensions, and the one that gives a line each, if there is one."""
    long = [str(dim) for dim, size in data.sizes.items() if size != 1]
    dims = [dim for dim in long if dim.startswith("freq_")]
    others = [dim for dim in long if dim not in dims]
    lines = math.prod(data.sizes[dim] for dim in others)
    if not data.size or not dims or len(long) > 2 or lines > _MOST_LINES:
        raise SpectralError(
            f"A spectrum of sizes {dict(data.sizes)} is neither an image over two frequencies nor "
            f"up to {_MOST_LINES} lines along one. Select or average first, as with "
            f".mean({tuple(others or dims[2:])}), or gather it with .spectral.radial_spectrum()."
        )
    return dims, others


def _exponents(slopes: Any) -> list[float]:
    values = list(slopes) if np.iterable(slopes) else [] if slopes is None else [slopes]
    if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
        raise SpectralError(f"slopes={slopes!r} must be numbers, such as [-5 / 3, -3].")
    return list(map(float, values))
