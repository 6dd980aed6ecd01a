"""How well four ways of simulating give the log-periodogram of a field.

This reruns the study in R. M. Crujeiras and R. Fernández-Casal, "On the spectral simulation of
spatial dependence structures" (Report 06-05, University of Santiago de Compostela, 2006). It prints
each statistic beside the report's, and draws the error surfaces.
Usage: python fourier_integral_study.py [OUTPUT_FOLDER]
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import xarray as xr

import xspectral as xs

BETA = 0.5
DRAWS = {20: 10_000, 50: 2_000}
ERRORS = ("mean error", "mean square error", "Whittle error")
INSIDE = dict.fromkeys(("freq_y", "freq_x"), slice(-0.499, 0.499))  # the report omits Nyquist

# The report's Tables 1 to 3. For each error the means and then the standard deviations, each for
# the exact method, MFIM, FIM and LPS.
PRINTED = {
    ("BAR(1)", 20): [
        [[-0.5100, -0.5120, -0.4823, -0.5762], [0.0964, 0.0967, 0.0898, 0.0682]],
        [[1.8533, 1.8578, 1.7698, 1.9739], [0.2827, 0.2804, 0.2726, 0.2343]],
        [[1.5754, 1.5766, 1.5474, 1.5764], [0.0589, 0.0579, 0.0554, 0.0425]],
    ],
    ("BAR(1)", 50): [
        [[-0.5457, -0.5460, -0.5167, -0.5774], [0.0369, 0.0368, 0.0345, 0.0261]],
        [[1.8839, 1.8836, 1.7955, 1.9789], [0.1088, 0.1099, 0.1056, 0.0899]],
        [[1.5723, 1.5720, 1.5431, 1.5774], [0.0222, 0.0226, 0.0212, 0.0164]],
    ],
    ("Matérn, range 80%", 20): [
        [[0.3319, 0.3445, 0.3783, -0.5773], [0.1453, 0.1417, 0.1262, 0.0613]],
        [[1.9102, 1.9209, 1.8983, 1.9787], [0.2538, 0.2511, 0.2281, 0.2110]],
        [[2.6621, 2.6975, 2.6691, 1.5776], [0.6159, 0.6217, 0.4791, 0.0384]],
    ],
    ("Matérn, range 80%", 50): [
        [[0.2685, 0.2763, 0.3052, -0.5771], [0.0826, 0.0784, 0.0706, 0.0251]],
        [[1.7870, 1.8016, 1.7810, 1.9785], [0.1516, 0.1476, 0.1325, 0.0871]],
        [[2.6228, 2.6649, 2.6422, 1.5772], [0.5522, 0.5419, 0.4273, 0.0158]],
    ],
    ("Matérn, range 50%", 20): [
        [[0.2708, 0.2728, 0.3033, -0.5773], [0.1313, 0.1303, 0.1178, 0.0613]],
        [[1.8706, 1.8650, 1.8334, 1.9787], [0.2241, 0.2194, 0.2038, 0.2110]],
        [[2.3919, 2.3903, 2.3629, 1.5776], [0.3598, 0.3616, 0.2863, 0.0384]],
    ],
    ("Matérn, range 50%", 50): [
        [[0.2330, 0.2353, 0.2643, -0.5771], [0.0753, 0.0726, 0.0659, 0.0251]],
        [[1.7983, 1.8028, 1.7744, 1.9785], [0.1282, 0.1151, 0.0726, 0.0871]],
        [[2.4330, 2.4412, 2.4184, 1.5772], [0.3700, 0.3625, 0.2906, 0.0158]],
    ],
}
# The smoothness, and the range as a share of the grid's side.
MATERN = {
    "Matérn, range 80%": (0.5, 0.8),
    "Matérn, range 50%": (0.5, 0.5),
    "Matérn, range 50%, ν = 0.05": (0.05, 0.5),
}


def model_for(case, side):
    """The report does not define its range. Here it is three lengths, the usual practical range."""
    if case == "BAR(1)":
        return xs.AutoRegressive({"y": BETA, "x": BETA}, innovation_variance=1)
    nu, share = MATERN[case]
    return xs.Matern(variance=1, length=share * side / 3, nu=nu)


def square(side):
    return xr.DataArray(np.zeros((side, side)), dims=("y", "x"))


def density_for(case, side, fold=True):
    return square(side).spectral.density(model_for(case, side), fold=fold).sel(INSIDE)


def by_recursion(side, draws, seed):
    """BAR(1) from its difference equation, with the first row and column made stationary."""
    values = np.random.default_rng(seed).normal(size=(draws, side, side))
    for axis in (1, 2):
        np.moveaxis(values, axis, 0)[0] /= np.sqrt(1 - BETA**2)
        values = scipy.signal.lfilter([1], [1, -BETA], values, axis)
    return xr.DataArray(values, dims=("realization", "y", "x"))


def periodograms(case, side, draws, seed):
    """Each method's name and its periodograms. The mean is known to be zero, and is not removed."""
    grid, model = square(side), model_for(case, side)
    lattice = case == "BAR(1)"

    def of(fields):
        return fields.spectral.periodogram(("y", "x"), detrend=None)

    def on_torus(**options):
        with warnings.catch_warnings():  # the report's torus is too small for the longer ranges
            warnings.simplefilter("ignore", xs.AccuracyWarning)
            return of(grid.spectral.sample(model, size=draws, embedding="2n-1", **options))

    if lattice:
        yield "recursion", of(by_recursion(side, draws, seed))
    else:
        yield "Cholesky", of(grid.spectral.sample(model, size=draws, seed=seed, method="cholesky"))
    yield "MFIM", on_torus(seed=seed + 1, method="embedding" if lattice else "hybrid")
    yield "FIM", on_torus(seed=seed + 2, method="embedding", amplitudes="fixed")
    yield "LPS", grid.spectral.bootstrap(model=model, size=draws, seed=seed + 3, method="lps")


def study(case, side, draws, seed=0):
    """The errors of D = log periodogram - log density: their `surface`, and each `average`."""
    density, results = density_for(case, side), []
    for method, spectra in periodograms(case, side, draws, seed):
        d = np.log(spectra.sel(INSIDE) / density).drop_attrs()
        errors = xr.concat([d, d**2, np.exp(d) - d], xr.DataArray(list(ERRORS), dims="error"))
        means = {"surface": errors.mean("realization"), "average": errors.mean(list(INSIDE))}
        results.append(xr.Dataset(means).expand_dims(simulation=[method]))
    return xr.concat(results, "simulation")


def print_table(case, side, result):
    print(f"\n{case}, {side} x {side}: ours / printed\n")
    print("| | " + " | ".join(result.simulation.values) + " |\n" + "|---" * 5 + "|")
    for error, printed in zip(ERRORS, PRINTED[case, side], strict=True):
        average = result.average.sel(error=error)
        ours = average.mean("realization").values, average.std("realization").values
        for label, *rows in zip((error, "its standard deviation"), ours, printed, strict=True):
            cells = (f"{a:.4f} / {b:.4f}" for a, b in zip(*rows, strict=True))
            print(f"| {label} | {' | '.join(cells)} |")
    if case in MATERN:
        aliases = np.log(density_for(case, side) / density_for(case, side, fold=False)).mean()
        print(
            f"\nAgainst the unfolded density, our mean errors of fields are {aliases:.2f} higher."
        )


def draw_row(axes, surfaces, title):
    limits = {"vmin": float(surfaces.quantile(0.005)), "vmax": float(surfaces.quantile(0.995))}
    for ax, surface in zip(axes, surfaces, strict=True):
        mesh = surface.plot(ax=ax, add_colorbar=False, add_labels=False, center=False, **limits)
        ax.set(
            title=surface.simulation.item(), aspect=1, xticks=[-0.4, 0, 0.4], yticks=[-0.4, 0, 0.4]
        )
    axes[0].set_ylabel(title)
    plt.colorbar(mesh, ax=axes, extend="both", pad=0.015, aspect=12)


def main(folder="."):
    results = {}
    for case, side in PRINTED:
        results[case, side] = study(case, side, DRAWS[side])
        print_table(case, side, results[case, side])
    rough = "Matérn, range 50%, ν = 0.05"
    results[rough, 20] = study(rough, 20, DRAWS[20])

    rows = [("BAR(1)", error) for error in ERRORS]
    rows += [("Matérn, range 50%", ERRORS[1]), (rough, ERRORS[1])]
    figure, axes = plt.subplots(
        5, 4, figsize=(10, 11.5), layout="constrained", sharex=True, sharey=True
    )
    for row, (case, error) in zip(axes, rows, strict=True):
        draw_row(row, results[case, 20].surface.sel(error=error), f"{case}\n{error}")
    figure.suptitle("Errors of the log-periodogram on a 20 × 20 grid")
    figure.supxlabel("frequencies along x and y, in cycles per cell", fontsize="medium")
    path = Path(folder) / "fourier_integral_study.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
