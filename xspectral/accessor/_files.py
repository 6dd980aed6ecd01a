"""Accessor methods: a model on the data's grid."""

from xspectral.accessor.binding import method
from xspectral.analysis.covariance import covariance
from xspectral.analysis.density import density
from xspectral.analysis.expected_periodogram import expected_periodogram


class FilesMethods:
    density = method(density)
    covariance = method(covariance)
    expected_periodogram = method(expected_periodogram)
