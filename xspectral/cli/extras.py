"""Say what to install, before any work is done."""

import importlib.util

from xspectral.errors import SpectralError

_EXTRAS = {"matplotlib": "plotting", "distributed": "cluster", "zarr": "cluster"}


def require(module: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise SpectralError(
            f"{purpose} needs {module}, from the extra xspectral[{_EXTRAS[module]}]. "
            f"Run: pip install {module}"
        )
