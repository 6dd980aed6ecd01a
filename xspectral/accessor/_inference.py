"""Accessor methods: inference."""

from xspectral.accessor.binding import method
from xspectral.inference.fit import fit
from xspectral.inference.loglikelihood import loglikelihood


class InferenceMethods:
    loglikelihood = method(loglikelihood)
    fit = method(fit)
