"""Truncated, folded and cell-averaged spectra, and the covariances that they imply.

These are the two examples of Finn Lindgren's note "Spectral representation and discretisation"
(2021): a Matérn spectrum in one dimension and a Gaussian one in two, each given only as a function
of angular frequency. Usage: python lindgren.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xspectral as xs

RANGE = 3 / np.sqrt(12)
STYLES = {"truncated": ":", "folded": "-", "folded, cell averages": "--"}


def matern(f):
    """A density per radian becomes one per cycle through a factor of 2π in each dimension."""
    return RANGE**4 / (1 + (2 * np.pi * f * RANGE) ** 2) ** 2


def gaussian(f):
    return 2 * np.pi * np.exp(-((2 * np.pi * f / 10) ** 2) / 2) / 10**2


def three_densities(template, model):
    options = {"angular": True, "onesided": False}
    densities = [
        template.spectral.density(model, fold=False, **options),
        template.spectral.density(model, **options),
        template.spectral.density(xs.Observed(model, cell_average=True), **options),
    ]
    return dict(zip(STYLES, densities, strict=True))


def draw_line(axes):
    line = xr.DataArray(np.zeros(512), {"x": np.arange(512) * 20 / 512})
    model = xs.FromDensity(matern)
    for name, density in three_densities(line, model).items():
        axes[0].semilogy(density.freq_x, density, STYLES[name], label=name)
    axes[0].set(title="Matérn, ν = 3/2: density", xlabel="angular frequency", xlim=(0, 81))
    axes[0].legend(frameon=False)

    points = line.spectral.covariance(model, max_lag=256)
    scaled = points.lag_x / RANGE
    closed_form = RANGE**3 / 4 * (1 + scaled) * np.exp(-scaled)
    axes[1].plot(points.lag_x, points, "C1", label="from the density")
    axes[1].plot(points.lag_x[::12], closed_form[::12], "k.", label="closed form")
    axes[1].set(title="covariance", xlabel="lag")
    axes[1].legend(frameon=False)
    print(f"1-D covariance: largest error {float(abs(points - closed_form).max()):.1e}")

    averaged = line.spectral.covariance(xs.Observed(model, cell_average=True), max_lag=256)
    axes[2].plot(points.lag_x, averaged - points, "C2--")
    axes[2].set(title="covariance of cell averages, less that of points", xlabel="lag")


def draw_square(axes):
    side = np.arange(256) / 256
    square = xr.DataArray(np.zeros((256, 256)), {"y": side, "x": side})
    model = xs.FromDensity(gaussian)
    near = {"freq_x": slice(-45, 45), "freq_y": slice(-45, 45)}
    truncated, folded, averaged = (d.sel(near) for d in three_densities(square, model).values())
    print(f"2-D density: folding changes it by {float(abs(folded / truncated - 1).max()):.1e}")
    covariance = square.spectral.covariance(model, max_lag=100)
    panels = {
        "Gaussian: folded density": folded,
        "covariance": covariance,
        "density of cell averages over that of points": averaged / folded,
    }
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        values.plot(ax=ax, cbar_kwargs={"label": ""})
        name = "lag" if values is covariance else "angular frequency"
        ax.set(title=title, xlabel=f"{name} along x", ylabel=f"{name} along y", aspect=1)


def main(folder="."):
    figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
    draw_line(axes[0])
    draw_square(axes[1])
    path = Path(folder) / "lindgren.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
