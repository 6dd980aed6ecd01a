"""Fitting: against debiased-spatial-whittle, and maps of parameters against a loop.

The peer pins NumPy below 2 but runs on NumPy 2, so install it without its dependencies:

    pip install --no-deps debiased-spatial-whittle param progressbar2 python-utils
"""

import numpy as np
import xarray as xr
from harness import best_times, print_machine, report, report_speedup

import xspectral as xs


def fit_by_peer(values):
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    periodogram = Periodogram()
    expected = ExpectedPeriodogram(RectangularGrid(values.shape), periodogram)
    model = Estimator(DebiasedWhittle(periodogram, expected))(ExponentialModel(), values)
    return np.array([model.sigma**2, model.rho], float)


def exponential_field(size=512):
    grid = xr.DataArray(np.zeros((size, size)), dims=("y", "x"))
    field = grid.spectral.sample(xs.Exponential(variance=2, length=10), seed=1)
    found = {}

    def ours():  # the peer takes the mean as zero
        found["ours"] = field.spectral.fit(xs.Exponential(), mean=0).params.to_dataarray().values

    def theirs():
        found["theirs"] = fit_by_peer(field.values)

    case = f"exponential fit, {size}²"
    times = best_times(ours, theirs, repeats=2)
    report_speedup(f"{case}, against debiased-spatial-whittle", *times, at_least=20)
    difference = np.abs(found["ours"] / found["theirs"] - 1).max()
    detail = f"variance and length {found['ours'].round(4)} against {found['theirs'].round(4)}"
    report(f"{case}, relative difference", difference, at_most=5e-4, detail=detail)


def many_series(count=10_000, length=365, looped=100):
    grid = xr.DataArray(np.zeros(length), dims="time")
    runs = [
        grid.spectral.sample(xs.AutoRegressive(coefficient), size=count // 10, seed=seed)
        for seed, coefficient in enumerate(np.linspace(0.3, 0.9, 10))
    ]
    series = xr.DataArray(np.concatenate(runs), dims=("series", "time"))
    some = series[:: count // looped]
    for model in (xs.AutoRegressive(), xs.Exponential()):
        together, loop = best_times(
            lambda model=model: series.spectral.fit(model, by="series"),
            lambda model=model: [each.spectral.fit(model) for each in some],
            repeats=2,
        )
        case = f"{model!r} by {count:,} series, against a loop (from {looped})"
        report_speedup(case, together, loop * count / looped, at_least=20)


if __name__ == "__main__":
    print_machine()
    exponential_field()
    many_series()
