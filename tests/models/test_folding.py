"""Folded densities, in relative terms, against closed forms and sums done the long way."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import xspectral as xs

CYCLES = np.array([0.0, 0.001, 0.13, -0.31, 0.5])
STEPS = (0.5, 2.0, 1.0, 1.5)


def frequencies(ndim):
    return [CYCLES / step for step in STEPS[:ndim]]


def by_aliases(kernel, at, count):
    steps = kernel.grid.steps
    shifted = [
        np.add.outer(f, np.arange(-count, count + 1) / h) for f, h in zip(at, steps, strict=True)
    ]
    values = kernel.density(np.ix_(*(f.ravel() for f in shifted)))
    return values.reshape([n for f in shifted for n in f.shape]).sum(
        tuple(range(1, 2 * len(at), 2))
    )


def by_lags(kernel, at, count):
    lags = np.arange(-count, count + 1)
    values = kernel.on_lattice([lags] * len(at))
    for f, step in zip(at, kernel.grid.steps, strict=True):
        values = np.tensordot(values, step * np.exp(-2j * np.pi * np.outer(lags, f * step)), (0, 0))
    return values.real


def lengths(ndim, *cells):
    return {dim: n * step for dim, n, step in zip("xyzt"[:ndim], cells, STEPS, strict=False)}


@pytest.mark.parametrize("length", [1e-3, 0.3, 3, 1e3, 1e7])
def test_exponential_folds_to_the_autoregression(kernel_of, length):
    a, gap = np.exp(-1 / length), -np.expm1(-1 / length)
    expected = gap * (1 + a) / (gap**2 + 4 * a * np.sin(np.pi * CYCLES) ** 2)
    folded = kernel_of(xs.Exponential(length=length), 1.0).folded([CYCLES + 3])
    np.testing.assert_allclose(folded, expected, rtol=1e-8)


@pytest.mark.parametrize(("ndim", "count"), [(1, 200), (2, 80), (3, 36), (4, 17)])
@pytest.mark.parametrize("angle", [None, 30])
@pytest.mark.parametrize(
    "family",
    [
        xs.Exponential,
        xs.Gaussian,
        lambda **options: xs.Matern(nu=0.15, **options),
        lambda **options: xs.Matern(nu=3.3, **options),
        lambda **options: xs.RationalQuadratic(alpha=12, **options),
        lambda length, angle: xs.PowerLaw(
            2.5, outer={d: 4 * n for d, n in length.items()}, inner=0.1, angle=angle
        ),
    ],
)
def test_short_lengths_against_the_fourier_series(kernel_of, family, angle, ndim, count):
    scale = min(count, 80) / 200
    model = family(
        length=lengths(ndim, 3 * scale, scale / 2, 0.02, 2 * scale),
        angle=angle if ndim > 1 else None,
    )
    kernel, at = kernel_of(model, *STEPS[:ndim]), frequencies(ndim)
    np.testing.assert_allclose(kernel.folded(at), by_lags(kernel, at, count), rtol=1e-7)


@pytest.mark.parametrize(("ndim", "count"), [(1, 300), (2, 14), (3, 7), (4, 3)])
@pytest.mark.parametrize("angle", [None, 20])
@pytest.mark.parametrize(
    ("family", "cells"),
    [
        (xs.Gaussian, 4.0),
        (lambda **options: xs.Matern(nu=14, **options), 3e3),
        (lambda **options: xs.Matern(nu=300, **options), 3.5),
        (lambda **options: xs.RationalQuadratic(alpha=0.3, **options), 30.0),
        (lambda **options: xs.RationalQuadratic(alpha=2.05, **options), 3.0),
        (lambda **options: xs.RationalQuadratic(alpha=50, **options), 4.0),
    ],
)
def test_far_down_smooth_tails_against_the_aliases(kernel_of, family, cells, angle, ndim, count):
    model = family(
        length=lengths(ndim, 0.6 * cells, 1.5 * cells, cells, cells),
        angle=angle if ndim > 1 else None,
    )
    kernel, at = kernel_of(model, *STEPS[:ndim]), frequencies(ndim)
    np.testing.assert_allclose(
        kernel.folded(at), by_aliases(kernel, at, count), rtol=1e-7, atol=1e-290
    )


@pytest.mark.parametrize("angle", [0, 17, 45, 90])
@pytest.mark.parametrize(("long", "short"), [(1e5, 4e4), (300, 100), (40, 15)])
def test_long_heavy_tails_against_extrapolated_aliases(kernel_of, long, short, angle):
    kernel = kernel_of(xs.Exponential(length={"x": long, "y": short}, angle=angle), 1.0, 1.0)
    counts = np.array([30, 45, 70, 100])
    sums = np.array([by_aliases(kernel, [CYCLES] * 2, count).ravel() for count in counts])
    limit = np.linalg.solve((counts[:, None] + 0.5) ** -np.array([0.0, 1, 3, 5]), sums)[0]
    np.testing.assert_allclose(kernel.folded([CYCLES] * 2).ravel(), limit, rtol=1e-7)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-1, 2.5), st.floats(0, 2), st.floats(-90, 90), st.floats(0.2, 6))
def test_coarser_grid_folds_the_finer_ones_density_again(kernel_of, size, ratio, angle, nu):
    model = xs.Matern(length={"x": 10**size, "y": 10 ** (size - ratio)}, nu=nu, angle=angle)
    fine = kernel_of(model, 0.5, 1 / 3)
    again = sum(
        fine.folded([CYCLES + i, CYCLES + j]) for i, j in itertools.product(range(2), range(3))
    )
    np.testing.assert_allclose(kernel_of(model, 1.0, 1.0).folded([CYCLES] * 2), again, rtol=2e-7)


@pytest.mark.parametrize(("ndim", "angle"), [(1, None), (2, None), (2, 40), (3, None), (3, -15)])
def test_spherical_against_the_fourier_series(kernel_of, ndim, angle):
    kernel = kernel_of(xs.Spherical(2.0, lengths(ndim, 17.3, 2.2, 0.7), angle=angle), *STEPS[:ndim])
    at = frequencies(ndim)
    np.testing.assert_allclose(kernel.folded(at), by_lags(kernel, at, 20), rtol=1e-9)


@pytest.mark.parametrize("length", [2900.5, 3100.5, 1e6 + 0.3])
def test_long_spherical_against_the_aliases(kernel_of, length):
    kernel = kernel_of(xs.Spherical(length=length), 1.0)
    rest = special.polygamma(1, 20001 + CYCLES) + special.polygamma(1, 20001 - CYCLES)
    expected = by_aliases(kernel, [CYCLES], 20000) + 3 / (4 * np.pi**2 * length) * rest
    np.testing.assert_allclose(kernel.folded([CYCLES]), expected, rtol=1e-7)


def test_spherical_beyond_its_limit_warns_and_keeps_the_stated_error(kernel_of):
    model = xs.Spherical(length=7000.3)
    with pytest.warns(xs.AccuracyWarning, match="7000 cells"):
        folded = kernel_of(model, 1.0, 1.0).folded([CYCLES] * 2)
    kernel = kernel_of(model, 1.0, 1.0)
    near, far = (by_aliases(kernel, [CYCLES] * 2, count) for count in (40, 121))
    np.testing.assert_allclose(folded, far + (far - near) / 2, rtol=1e-4)


def test_sums_and_products_fold_by_parts(kernel_of):
    model = 2 * xs.Exponential(length=1, dims="x") * xs.AutoRegressive(0.3, dims="y") + xs.Nugget(3)
    kernel, at = kernel_of(model, *STEPS[:2]), frequencies(2)
    np.testing.assert_allclose(kernel.folded(at), by_lags(kernel, at, 80), rtol=1e-9)


@pytest.mark.parametrize("size", [9001, 10000])
@pytest.mark.parametrize(
    "model",
    [
        xs.Matern(length=300, nu=2.2),
        xs.Spherical(length=40.5),
        xs.Observed(xs.Exponential(length=4), xs.TopHatBeam(1.3), cell_average=True),
    ],
    ids=repr,
)
def test_a_long_axis_gives_what_a_few_of_its_frequencies_do(kernel_of, model, size):
    kernel, at = kernel_of(model, 0.7), np.fft.fftfreq(size, 0.7)
    few, lags = [0, 1, 77, size // 2, -3], np.arange(size)
    np.testing.assert_allclose(kernel.folded([at])[few], kernel.folded([at[few]]), rtol=1e-7)
    np.testing.assert_allclose(
        kernel.on_lattice([lags])[few], kernel.on_lattice([lags[few]]), atol=1e-15
    )
