"""Whole calls to `sample` on flat grids, beside gaussianfft and GSTools."""

import math
import subprocess
import sys

import gaussianfft
import gstools
import numpy as np
import xarray as xr
from harness import best_times, peak_memory, print_machine, report, report_cost, report_speedup

import xspectral as xs


def blank(*shape):
    return xr.DataArray(np.broadcast_to(0.0, shape), dims=("z", "y", "x")[-len(shape) :])


def peer(length, *shape):
    """One field from gaussianfft, whose range is three of our lengths."""
    variogram = gaussianfft.variogram("exponential", *[3.0 * length] * len(shape))
    return gaussianfft.simulate(variogram, *(x for size in shape for x in (size, 1.0)))


def against_gaussianfft():
    plane, model = blank(2048, 2048), xs.Exponential(length=20)
    one, theirs, double, single, bessel = best_times(
        lambda: plane.spectral.sample(model, seed=1),
        lambda: peer(20, 2048, 2048),
        lambda: plane.spectral.sample(model, size=16, seed=1),
        lambda: plane.spectral.sample(model, size=16, seed=1, dtype="float32"),
        lambda: plane.spectral.sample(xs.Matern(length=20, nu=1.3), seed=1),
        repeats=5,
    )
    report_speedup("2048², one field with set-up, against gaussianfft", one, theirs, at_least=4)
    report_speedup("2048², 16 members, each, float64", double / 16, theirs, at_least=6)
    report_speedup("2048², 16 members, each, float32", single / 16, theirs, at_least=10)
    report_cost("2048², Matérn 1.3 over our exponential", bessel, one, at_most=1.5)
    ours, theirs = best_times(
        lambda: blank(256, 256, 128).spectral.sample(xs.Exponential(length=8), seed=1),
        lambda: peer(8, 256, 256, 128),
    )
    report_speedup("256×256×128 with set-up, against gaussianfft", ours, theirs, at_least=3)
    field, peak = peak_memory(lambda: plane.spectral.sample(model, seed=1))
    torus = math.prod(map(int, field.attrs["xspectral_plan"].split(" of ")[1].split(" x ")))
    report(
        "2048², memory beyond the result, in embedded fields",
        (peak - field.nbytes) / (8 * torus),
        at_most=3,
    )


def against_gstools():
    axis = np.arange(512.0)
    (theirs,) = best_times(
        lambda: gstools.SRF(gstools.Exponential(dim=2, len_scale=20), seed=1).structured(
            [axis, axis]
        ),
        repeats=1,
    )
    model = xs.Exponential(length=20)
    (ours,) = best_times(lambda: blank(512, 512).spectral.sample(model, seed=1), repeats=10)
    report_speedup("512² against GSTools", ours, theirs, at_least=200)


def overheads():
    small, model = blank(64, 64), xs.Exponential(length=5)
    report(
        "64², milliseconds", 1e3 * best_times(lambda: small.spectral.sample(model), repeats=30)[0]
    )
    code = "import xarray, time; t = time.time(); import xspectral; print(time.time() - t)"
    seconds = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    report("import after xarray, seconds", seconds, at_most=0.2)


def other_models():
    pair = xr.Dataset({"u": blank(2048, 2048), "v": blank(2048, 2048)})
    models = {"u": xs.Exponential(length=20), "v": xs.Exponential(2.0, length=20)}
    unlike = models | {"v": xs.Matern(length=15, nu=1.5)}
    for name, given in {"like": models, "unlike": unlike}.items():
        coherent, independent = best_times(
            lambda given=given: pair.spectral.sample(xs.Multivariate(given, 0.7), seed=1),
            lambda given=given: pair.spectral.sample(given, seed=1),
            repeats=5,
        )
        report_cost(
            f"two coherent variables over two independent, {name} models",
            coherent,
            independent,
            at_most=1.5,
        )
    line = blank(2**22)
    fractional, exponential = best_times(
        lambda: line.spectral.sample(xs.FractionalNoise(0.8), seed=1),
        lambda: line.spectral.sample(xs.Exponential(length=2**20), seed=1),
    )
    report_cost(
        "2²² points of fGn over an exponential, both on 2²³", fractional, exponential, at_most=2
    )


if __name__ == "__main__":
    print_machine()
    against_gaussianfft()
    against_gstools()
    overheads()
    other_models()
