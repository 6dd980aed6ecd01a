"""Conditional draws with 40% of the grid missing: iterations, time and peak memory.

Each case runs in a process of its own, whose whole resident memory is what is reported.
Give sizes as arguments to run only those.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import xarray as xr
from harness import print_machine, report

import xspectral as xs

MODELS = {
    "exponential": xs.Exponential(length=20),
    "Matérn 5/2": xs.Matern(length=20, nu=2.5),
    "Matérn 3/2, beam, noise": xs.Observed(xs.Matern(length=20, nu=1.5), xs.GaussianBeam(4), 0.01),
}


def gappy(size, model, gaps):
    blank = xr.DataArray(np.zeros((size, size)), dims=("y", "x"))
    pattern = xs.Gaussian(length=size / 20) if gaps == "holes" else xs.Nugget()
    cloud = blank.spectral.sample(pattern, seed=1)
    return blank.spectral.sample(model, seed=2, tol=1e-10).where(cloud > cloud.quantile(0.4))


def draw(size, model, gaps):
    data = gappy(size, model, gaps)
    start = time.perf_counter()
    member = data.spectral.conditional_sample(model, seed=3)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return member.attrs, seconds, peak * (1 if sys.platform == "darwin" else 1024)


def main(sizes):
    print_machine()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for size in sizes:
            for name, model in MODELS.items():
                for gaps in ("scattered", "holes"):
                    attrs, seconds, peak = pool.submit(draw, size, model, gaps).result()
                    detail = f"{attrs['xspectral_iterations']} iterations, {seconds:.2g} s"
                    report(f"{size}², {name}, {gaps}: GB", peak / 1e9, at_most=1, detail=detail)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [256, 512, 1024])
