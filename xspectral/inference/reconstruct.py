"""Fill gaps, remove noise and undo a beam: the posterior mean of the signal."""

import xarray as xr

from xspectral.grid.grid import Periodic
from xspectral.grid.reading import Dims
from xspectral.inference.options import Mean
from xspectral.inference.posteriors.conditioning import Conditioning
from xspectral.models.base import ModelLike


def reconstruct(
    data: xr.DataArray,
    model: ModelLike,
    dim: Dims = None,
    *,
    mean: Mean = None,
    periodic: Periodic = None,
    mask: bool | xr.DataArray | None = None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
) -> xr.DataArray:
    """The best estimate of the signal at every point: kriging, Wiener filter and deconvolution.

    For data ``y = beam * signal + noise`` it is ``m + Cov(signal, y) Cov(y, y)⁻¹ (y - m)``. NaN
    and absent steps are gaps. A slice with no data stays NaN. Lazy data gives a lazy result, and
    each task then holds whole slices over `dim`.

    Parameters
    ----------
    model
        A model or a fit. The `noise` of an `Observed` model is removed and its beam is undone.
        Any other model is all signal, a `Nugget` in a sum too, so the result keeps the data.
    dim
        The correlated dimensions; each slice along the others is treated by itself. By default
        those that the model names, else those whose units suit its length.
    mean
        The mean m, if known. By default each slice has an unknown constant one, as in ordinary
        kriging. A DataArray, such as a climatology, is taken off and put back as it is.
    periodic
        Which dimensions wrap round. A longitude that closes the circle does by itself.
    mask
        As in `sample`: True puts NaN where the data has it, and a boolean DataArray is True where
        values are kept, such as over the sea.
    rtol, max_iterations
        The solver stops at this relative residual. If it runs out of iterations first, an
        `xs.AccuracyWarning` gives the residual that it reached.

    Returns
    -------
    DataArray
        With the data's coordinates and units. If it is not lazy, ``xspectral_iterations`` and
        ``xspectral_residual`` in its attributes are those of the hardest slice.

    Examples
    --------
    >>> series = xr.DataArray([1.0, np.nan, 1.0], dims="t")
    >>> series.spectral.reconstruct(xs.AutoRegressive(0.5), mean=0).values.round(6)
    array([1. , 0.8, 1. ])
    """
    return Conditioning.prepare(**locals()).finish({})
