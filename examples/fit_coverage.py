"""Bias and coverage of fits to 128² fields with 30% of the values missing.

    python examples/fit_coverage.py [FOLDER] [REPLICATES]

Each replicate is fitted by itself, by the debiased and by the plain Whittle likelihood.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xspectral as xs

TRUTH = {"variance": 1.0, "length": 4.0}
COLOURS = {"debiased": "tab:blue", "whittle": "tab:orange"}

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
count = int(sys.argv[2]) if len(sys.argv) > 2 else 40

grid = xr.DataArray(np.zeros((128, 128)), dims=("y", "x"))
fields = grid.spectral.sample(xs.Exponential(**TRUTH), size=count, seed=1)
clouds = grid.spectral.sample(xs.Gaussian(length=3), seed=2)
masks = {
    "scattered": grid.copy(data=np.random.default_rng(3).random(grid.shape)) > 0.3,
    "clouds": clouds > float(clouds.quantile(0.3)),
}

figure, panels = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
print(f"{count} replicates")
print("gaps       parameter      bias  spread  stderr  95% covers  Whittle's bias")
for (gaps, mask), (picture, *histograms) in zip(masks.items(), panels, strict=True):
    gappy = fields.where(mask)
    fits = {m: gappy.spectral.fit(xs.Exponential(), by="realization", method=m) for m in COLOURS}
    picture.imshow(gappy[0], cmap="viridis")
    picture.set(title=f"30% missing: {gaps}", xticks=[], yticks=[])
    for (name, truth), panel in zip(TRUTH.items(), histograms, strict=True):
        miss, error = fits["debiased"].params[name] - truth, fits["debiased"].stderr[name]
        covered = (abs(miss) < 1.96 * error).mean()
        plain = fits["whittle"].params[name].mean() - truth
        print(
            f"{gaps:<10} {name:<9} {miss.mean():>+9.4f} {miss.std():>7.4f} {error.mean():>7.4f} "
            f"{covered:>11.1%} {plain:>+15.4f}"
        )
        estimates = [result.params[name].values for result in fits.values()]
        edges = np.histogram_bin_edges(estimates, min(50, count // 2 + 5))
        for (method, colour), values in zip(COLOURS.items(), estimates, strict=True):
            panel.hist(values, edges, color=colour, alpha=0.75, label=method)
        panel.axvline(truth, color="black", linewidth=1, label="truth")
        panel.set(xlabel=name, ylabel="replicates", title=f"95% intervals cover {covered:.0%}")
panels[0, 2].legend(frameon=False, loc="upper right")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "fit_coverage.png", dpi=130)
