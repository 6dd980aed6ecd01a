"""The options that fits and reconstructions have in common."""

from typing import TypeAlias

import xarray as xr

from xspectral.analysis.shared.smoothing import is_count
from xspectral.errors import SpectralError
from xspectral.grid.quantity import AmountLike

#: A known mean, or None for an unknown constant one in each slice.
Mean: TypeAlias = AmountLike | xr.DataArray | None


def check_iterations(max_iterations: object) -> None:
    if not is_count(max_iterations):
        raise SpectralError(f"max_iterations={max_iterations!r} must be a whole number above zero.")
