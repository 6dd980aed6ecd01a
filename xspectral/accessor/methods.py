"""The accessor itself. Each method is an operation from the layers below."""

import xarray as xr

from xspectral.accessor.binding import method
from xspectral.accessor.variants import (
    sample_fields,
    scramble_fields,
    with_diagnostics,
    with_one_seed,
)
from xspectral.analysis.autocovariance import autocovariance
from xspectral.analysis.band_variance import band_variance
from xspectral.analysis.coherence import coherence
from xspectral.analysis.confidence_interval import confidence_interval
from xspectral.analysis.convolve import convolve
from xspectral.analysis.covariance import covariance
from xspectral.analysis.cross_spectrum import cross_spectrum
from xspectral.analysis.density import density
from xspectral.analysis.expected_periodogram import expected_periodogram
from xspectral.analysis.fft import fft
from xspectral.analysis.filter import filter
from xspectral.analysis.ifft import ifft
from xspectral.analysis.multitaper import multitaper
from xspectral.analysis.observe import observe
from xspectral.analysis.periodogram import periodogram
from xspectral.analysis.radial_spectrum import radial_spectrum
from xspectral.analysis.sum_and_difference import sum_and_difference
from xspectral.analysis.variogram import variogram
from xspectral.analysis.welch import welch
from xspectral.grid.coordinates import with_spacing
from xspectral.grid.reading import read_grid
from xspectral.inference.conditional_sample import conditional_sample
from xspectral.inference.fit import fit
from xspectral.inference.loglikelihood import loglikelihood
from xspectral.inference.reconstruct import reconstruct
from xspectral.io.writing import to_netcdf
from xspectral.plot.spectrum import plot, plot_panels
from xspectral.synthesis.bootstrap import bootstrap
from xspectral.synthesis.sample import sample
from xspectral.synthesis.surrogate import surrogate


class SpectralAccessor:
    """Spectra, models and random fields on the data's own grid.

    Every method exists on DataArray and Dataset. On a Dataset it applies to each variable that has
    the dimensions, and a `model` may be a mapping by variable.
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    grid = method(read_grid, on_dataset=None)
    with_spacing = method(with_spacing, on_dataset=None)

    sample = method(sample, sample_fields)
    surrogate = method(surrogate, scramble_fields)
    bootstrap = method(bootstrap, with_one_seed)

    fft = method(fft)
    ifft = method(ifft)
    periodogram = method(periodogram)
    welch = method(welch, with_diagnostics)
    multitaper = method(multitaper, with_diagnostics)
    cross_spectrum = method(cross_spectrum, with_diagnostics)
    coherence = method(coherence, with_diagnostics)
    sum_and_difference = method(sum_and_difference)
    radial_spectrum = method(radial_spectrum, with_diagnostics)
    autocovariance = method(autocovariance)
    variogram = method(variogram)

    confidence_interval = method(confidence_interval)
    band_variance = method(band_variance)
    plot = method(plot, plot_panels)

    density = method(density)
    covariance = method(covariance)
    expected_periodogram = method(expected_periodogram)

    convolve = method(convolve)
    filter = method(filter)
    observe = method(observe, with_one_seed)

    loglikelihood = method(loglikelihood)
    fit = method(fit)
    reconstruct = method(reconstruct)
    conditional_sample = method(conditional_sample, with_one_seed)

    to_netcdf = method(to_netcdf, on_dataset=None)
