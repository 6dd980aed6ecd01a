"""Accessor methods: transforms, spectra and what is read from them."""

import functools
from collections.abc import Callable
from typing import Any

import xarray as xr

from xspectral.accessor.binding import method
from xspectral.accessor.datasets import map_fields
from xspectral.analysis.autocovariance import autocovariance, variogram
from xspectral.analysis.band_variance import band_variance
from xspectral.analysis.confidence_interval import confidence_interval
from xspectral.analysis.cross_spectrum import coherence, cross_spectrum
from xspectral.analysis.fft import fft, ifft
from xspectral.analysis.labels import DIAGNOSTICS
from xspectral.analysis.multitaper import multitaper
from xspectral.analysis.periodogram import periodogram
from xspectral.analysis.radial_spectrum import radial_spectrum
from xspectral.analysis.welch import welch
from xspectral.plot.spectrum import plot, plot_panels


def _map_with_diagnostics(
    operation: Callable[..., Any], dataset: xr.Dataset, options: dict[str, Any]
) -> Any:
    """The variables of a Dataset share their coordinates, so each one's own get its name."""

    @functools.wraps(operation)
    def named(field: xr.DataArray, **options: Any) -> Any:
        result = operation(field, **options)
        return result.rename({n: f"{field.name}_{n}" for n in DIAGNOSTICS if n in result.coords})

    return map_fields(named, dataset, options)


class SpectraMethods:
    fft = method(fft)
    ifft = method(ifft)
    periodogram = method(periodogram)
    welch = method(welch, _map_with_diagnostics)
    multitaper = method(multitaper, _map_with_diagnostics)
    cross_spectrum = method(cross_spectrum, _map_with_diagnostics)
    coherence = method(coherence, _map_with_diagnostics)
    radial_spectrum = method(radial_spectrum, _map_with_diagnostics)
    autocovariance = method(autocovariance)
    variogram = method(variogram)
    confidence_interval = method(confidence_interval)
    band_variance = method(band_variance)
    plot = method(plot, plot_panels)
