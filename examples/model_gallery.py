"""One field from each kind of model."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import stats

import xspectral as xs

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
grid = xr.DataArray(np.zeros((200, 200)), dims=("y", "x")).spectral.with_spacing(y="1 km", x="1 km")
matern = xs.Matern(length="12 km", nu=1.5)
cases = {
    "Exponential": (xs.Exponential(length="12 km"), {}),
    "Matérn, ν = 1.5": (matern, {}),
    "Gaussian": (xs.Gaussian(length="12 km"), {}),
    "Matérn, turned by 30°": (xs.Matern(length={"x": "30 km", "y": "6 km"}, nu=1.5, angle=30), {}),
    "Power law, slope 8/3": (xs.PowerLaw(slope=8 / 3, outer="200 km"), {}),
    "Fractional Brownian, H = 0.8": (xs.FractionalBrownian(0.8, length="100 km"), {}),
    "Lognormal marginal": (xs.Exponential(length="12 km"), {"marginal": stats.lognorm(0.7)}),
    "Envelope of a complex sample": (matern, {"dtype": complex}),
}
figure, axes = plt.subplots(2, 4, figsize=(11, 5.9), layout="constrained")
for panel, (title, (model, options)) in zip(axes.flat, cases.items(), strict=True):
    field = grid.spectral.sample(model, seed=2, **options)
    values, colours = (abs(field), "magma") if options else (field, "RdBu_r")
    panel.imshow(values, origin="lower", cmap=colours)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig(folder / "model_gallery.png", dpi=90)
