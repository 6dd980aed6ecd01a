"""Imports point down the layers, and the public surface is consistent."""

import ast
import inspect
from collections import defaultdict
from pathlib import Path

import pytest

import xspectral as xs
from xspectral.accessor.methods import SpectralAccessor

PACKAGE = Path(xs.__file__).parent
LAYERS = [
    {"errors", "_version"},
    {"numerics"},
    {"grid"},
    {"models"},
    {"chunked"},
    {"analysis", "synthesis", "inference"},
    {"accessor", "cli", "plot", "io", "__init__", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
UNKNOWN_TO = {
    "numerics": {"xarray", "dask", "pint"},
    "grid": {"dask"},
    "models": {"xarray", "dask"},
}
DRAW_THEMSELVES = {"fit_result", "fit_maps"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name.split("."), "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module.split("."), alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", sorted(RANK))
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for path in paths:
        for (package, *rest), name in imports(path):
            assert package not in UNKNOWN_TO.get(layer, ()), path
            if package == "xspectral" and rest:
                draws = rest[0] == "plot" and path.stem in DRAW_THEMSELVES
                assert draws or RANK[rest[0]] <= RANK[layer], path
                assert name == "__version__" or not name.startswith("_"), path


def test_an_option_has_one_default():
    """But for the exceptions that docs/conventions.md gives reasons for."""
    exceptions = {
        "window": {"welch", "cross_spectrum", "coherence"},
        "bandwidth": {"multitaper"},
        "detrend": {"fft"},
        "onesided": {"fft"},
        "mask": {"expected_periodogram"},
        "mean": {"loglikelihood"},
    }
    defaults = defaultdict(set)
    for name, method in vars(SpectralAccessor).items():
        options = () if name.startswith("_") else inspect.signature(method).parameters.values()
        for option in options:
            if option.default is not option.empty and name not in exceptions.get(option.name, ()):
                defaults[option.name].add(option.default)
    varying = {name for name, values in defaults.items() if len(values) > 1}
    assert varying == {"method", "max_iterations"}
