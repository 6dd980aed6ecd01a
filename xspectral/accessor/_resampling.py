"""Accessor methods: resampling."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from xspectral.accessor.binding import method
from xspectral.accessor.datasets import gather
from xspectral.accessor.ensembles import with_one_seed
from xspectral.analysis.sum_and_difference import sum_and_difference
from xspectral.synthesis.bootstrap import bootstrap
from xspectral.synthesis.surrogate import Scrambling, scramble, surrogate


def _scramble_fields(
    operation: Callable[..., Any], dataset: xr.Dataset, options: dict[str, Any]
) -> xr.Dataset:
    """The variables are scrambled together. They share coordinates, so each error gets its name."""
    results = scramble(with_one_seed(Scrambling.prepare, dataset, options))
    for name, result in results.items():
        if "amplitude_error" in result.coords:
            results[name] = result.rename(amplitude_error=f"{name}_amplitude_error")
    return gather(results, dataset)


class ResamplingMethods:
    surrogate = method(surrogate, _scramble_fields)
    bootstrap = method(bootstrap, with_one_seed)
    sum_and_difference = method(sum_and_difference)
