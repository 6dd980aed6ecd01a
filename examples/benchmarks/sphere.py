"""Whole calls to `sample` on global grids, beside GSTools."""

import gstools
import numpy as np
import xarray as xr
from harness import best_times, peak_memory, print_machine, report, report_cost, report_speedup

import xspectral as xs

MODEL = xs.Matern(length="500 km", nu=1.5)


def globe(step, **more):
    lat, lon = np.linspace(-90, 90, round(180 / step) + 1), np.arange(0, 360, step)
    return xr.Dataset(coords={**more, "lat": lat, "lon": lon})


def peer(grid):
    # GSTools' Bessel argument is √ν r, where ours is √(2ν) r.
    model = gstools.Matern(latlon=True, geo_scale=gstools.KM_SCALE, len_scale=500 / 2**0.5, nu=1.5)
    return gstools.SRF(model, seed=1).structured([grid.lat.values, grid.lon.values])


if __name__ == "__main__":
    print_machine()
    coarse, fine = globe(1.0), globe(0.25)
    ours, theirs = best_times(
        lambda: coarse.spectral.sample(MODEL, size=100, seed=1), lambda: peer(coarse)
    )
    report_speedup(
        "1°, 100 members with set-up, each, against GSTools", ours / 100, theirs, at_least=200
    )

    year = globe(1.0, time=xr.date_range("2001", periods=365))
    weather, independent = best_times(
        lambda: year.spectral.sample(MODEL * xs.Exponential(length="5 day"), seed=1),
        lambda: year.spectral.sample(MODEL, seed=1),
    )
    report_cost("1°, a year of daily fields over 365 independent", weather, independent, at_most=3)

    (seconds,) = best_times(lambda: fine.spectral.sample(MODEL, size=10, seed=1), repeats=1)
    _, peak = peak_memory(lambda: fine.spectral.sample(MODEL, size=10, seed=1))
    detail = f"{seconds:.3g} s, beside {ours:.3g} s for 100 at 1°"
    report("0.25°, 10 members, peak GB", peak / 1e9, at_most=3, detail=detail)
