"""Spectra and exact random fields for labelled data. Importing adds ``.spectral`` to xarray."""

from xspectral import accessor as accessor
from xspectral._version import __version__
from xspectral.errors import AccuracyWarning, SpectralError

__all__ = ["AccuracyWarning", "SpectralError", "__version__"]
