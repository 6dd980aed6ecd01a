"""Accessor methods: observing data, and reconstructing what was observed."""

from xspectral.accessor.binding import method
from xspectral.accessor.ensembles import with_one_seed
from xspectral.analysis.convolve import convolve
from xspectral.analysis.filter import filter
from xspectral.analysis.observe import observe
from xspectral.inference.conditional_sample import conditional_sample
from xspectral.inference.reconstruct import reconstruct


class ReconstructionMethods:
    convolve = method(convolve)
    filter = method(filter)
    observe = method(observe, with_one_seed)
    reconstruct = method(reconstruct)
    conditional_sample = method(conditional_sample, with_one_seed)
