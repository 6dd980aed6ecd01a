"""Spectra and exact random fields for labelled data. Importing adds ``.spectral`` to xarray."""

from xspectral import accessor as accessor
from xspectral._version import __version__
from xspectral.errors import AccuracyWarning, SpectralError
from xspectral.io.opening import open_dataset
from xspectral.models.autoregressive import AutoRegressive
from xspectral.models.base import Model
from xspectral.models.beams import GaussianBeam, KernelBeam, TopHatBeam
from xspectral.models.classical import Exponential, Gaussian, Matern, RationalQuadratic, Spherical
from xspectral.models.fractional import FractionalBrownian, FractionalNoise
from xspectral.models.from_json import model_from_json
from xspectral.models.functions import FromCovariance, FromDensity
from xspectral.models.multivariate import Multivariate
from xspectral.models.noise import Nugget, WhiteNoise
from xspectral.models.observed import Observed
from xspectral.models.power_law import PowerLaw
from xspectral.models.tabulated import Tabulated
from xspectral.synthesis.shared.amplitudes import StudentT

__all__ = [
    "AccuracyWarning",
    "AutoRegressive",
    "Exponential",
    "FractionalBrownian",
    "FractionalNoise",
    "FromCovariance",
    "FromDensity",
    "Gaussian",
    "GaussianBeam",
    "KernelBeam",
    "Matern",
    "Model",
    "Multivariate",
    "Nugget",
    "Observed",
    "PowerLaw",
    "RationalQuadratic",
    "SpectralError",
    "Spherical",
    "StudentT",
    "Tabulated",
    "TopHatBeam",
    "WhiteNoise",
    "__version__",
    "model_from_json",
    "open_dataset",
]
