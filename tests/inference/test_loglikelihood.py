"""The likelihoods against dense Gaussian algebra, written out here."""

import itertools

import numpy as np
import pytest
import scipy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs


def noise(*shape, seed=0, gaps=0.0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(shape) < gaps, np.nan, rng.normal(size=shape))
    return xr.DataArray(values, dims=("t", "y", "x")[-len(shape) :])


def lags(shape):
    points = np.indices(shape).reshape(len(shape), -1)
    return points[:, None] - points[:, :, None]


def exponential(shape, periodic, length=1.7):
    """Summed over its images, which is what a periodic axis means."""
    turns = itertools.product(
        *(range(-70 // n, 70 // n + 1) if p else [0] for n, p in zip(shape, periodic, strict=True))
    )
    moved = (lags(shape) + np.multiply(turn, shape)[:, None, None] for turn in turns)
    return sum(2.5 * np.exp(-np.linalg.norm(lag, axis=0) / length) for lag in moved)


def dense(data, covariance, contrasts=False):
    values = data.values.ravel()
    seen = ~np.isnan(values)
    basis = scipy.linalg.null_space(np.ones((1, seen.sum()))) if contrasts else np.eye(seen.sum())
    matrix = basis.T @ covariance[np.ix_(seen, seen)] @ basis
    return scipy.stats.multivariate_normal(cov=matrix).logpdf(basis.T @ values[seen])


@pytest.mark.parametrize("shape", [(7,), (8,), (4, 6), (5, 7), (4, 5), (5, 4)])
@pytest.mark.parametrize("periodic", [False, True, "x"])
@pytest.mark.parametrize("gaps", [0, 0.25])
def test_exact_equals_dense_algebra(shape, periodic, gaps):
    data = noise(*shape, gaps=gaps)
    covariance = exponential(shape, [periodic in (True, dim) for dim in data.dims])
    for mean in (0, None):
        found = data.spectral.loglikelihood(
            xs.Exponential(2.5, 1.7), method="exact", periodic=periodic, mean=mean
        )
        assert float(found) == pytest.approx(dense(data, covariance, mean is None), rel=1e-9)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("gaps", [0, 0.25])
def test_exact_with_beam_and_noise(periodic, gaps):
    data = noise(9, 8, gaps=gaps)
    model = xs.Observed(xs.Gaussian(2, 1.2), xs.GaussianBeam(sigma=0.6), noise=0.3)
    square = 1.2**2 + 2 * 0.6**2
    turns = itertools.product(range(-2, 3) if periodic else [0], repeat=2)
    moved = (lags((9, 8)) + np.multiply(turn, (9, 8))[:, None, None] for turn in turns)
    blurred = sum(2 * 1.2**2 / square * np.exp(-(lag**2).sum(0) / (2 * square)) for lag in moved)
    found = data.spectral.loglikelihood(model, method="exact", periodic=periodic)
    assert float(found) == pytest.approx(dense(data, blurred + 0.3 * np.eye(72)), rel=1e-9)


def test_exact_with_an_angle_and_a_descending_axis():
    data = noise(5, 6).assign_coords(y=np.arange(5)[::-1], x=np.arange(6))
    model = xs.Exponential(length={"x": 4, "y": 1}, angle=30)
    south, east = lags((5, 6))
    along = (east - 1j * south) * np.exp(-1j * np.pi / 6)
    covariance = np.exp(-np.hypot(along.real / 4, along.imag))
    assert float(data.spectral.loglikelihood(model, method="exact")) == pytest.approx(
        dense(data, covariance), rel=1e-9
    )


def test_exact_on_the_sphere_counts_a_pole_once():
    lat, lon = np.array([-50.0, -10, 20, 90]), np.arange(0, 360, 60.0)
    data = xr.DataArray(noise(4, 6).values, {"lat": lat, "lon": lon})
    data[-1, 0] = np.nan
    a, b = (np.radians(each).ravel() for each in np.meshgrid(lat, lon, indexing="ij"))
    points = 6371 * np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])
    covariance = np.exp(-scipy.spatial.distance.cdist(points, points) / 4000)
    found = data.spectral.loglikelihood(xs.Exponential(length="4000 km"), method="exact")
    once = data.where(data.lat < 90, data.mean("lon").where(data.lon == 0))
    assert float(found) == pytest.approx(dense(once, covariance), rel=1e-9)


def test_exact_on_an_uneven_axis():
    x = np.array([0, 0.7, 2.9, 3.3, 7.123])
    data = noise(5).assign_coords(x=x)
    found = data.spectral.loglikelihood(xs.Exponential(length=2), method="exact")
    assert float(found) == pytest.approx(dense(data, np.exp(-abs(x - x[:, None]) / 2)), rel=1e-9)


def test_brownian_path_with_noise_has_the_likelihood_of_its_steps():
    data, t = noise(12).cumsum(), np.arange(12.0)
    covariance = t**1.4 + t[:, None] ** 1.4 - abs(t - t[:, None]) ** 1.4 + 0.2 * np.eye(12)
    steps = np.diff(np.diff(covariance, axis=0))
    model = xs.FractionalBrownian(0.7, 2) + xs.Nugget(0.2)
    found = data.spectral.loglikelihood(model, method="exact")
    assert float(found) == pytest.approx(dense(data.diff("x"), steps), rel=1e-9)


@given(
    shape=st.lists(st.integers(3, 7), min_size=1, max_size=2).map(tuple),
    gaps=st.sampled_from([0, 0.3]),
    window=st.sampled_from([None, "hamming"]),
    mean=st.sampled_from([0, None]),
    periodic=st.sampled_from([False, True, "x"]),
)
def test_debiased_uses_the_expected_periodogram(shape, gaps, window, mean, periodic):
    data = noise(*shape, gaps=gaps, seed=4)
    seen = data.notnull().values.ravel()
    tapers = [scipy.signal.get_window(window or "boxcar", n) for n in shape]
    weights = seen * np.prod(np.meshgrid(*tapers, indexing="ij"), axis=0).ravel()
    centring = np.eye(seen.size) - (mean is None) * weights / weights.sum()
    fourier = np.fft.fftn(np.eye(seen.size).reshape(-1, *shape), axes=range(1, 1 + len(shape)))
    rows = (fourier.reshape(seen.size, -1) * weights @ centring)[mean is None :]
    rows /= np.linalg.norm(weights)
    covariance = exponential(shape, [periodic in (True, dim) for dim in data.dims])
    expected = np.diag(rows @ covariance @ rows.conj().T).real
    observed = abs(rows @ data.fillna(0).values.ravel()) ** 2
    wanted = -seen.mean() * np.sum(np.log(2 * np.pi * expected) + observed / expected) / 2
    found = data.spectral.loglikelihood(
        xs.Exponential(2.5, 1.7), window=window, mean=mean, periodic=periodic
    )
    assert float(found) == pytest.approx(wanted, rel=1e-9)


def test_debiased_agrees_with_the_public_periodogram_and_its_expectation():
    data, model = noise(9, 8, gaps=0.2), xs.Matern(2, {"x": 3, "y": 1}, 1.1, angle=25)
    observed, expected = data.spectral.periodogram(), data.spectral.expected_periodogram(model)
    kept = expected.where((expected.freq_x != 0) | (expected.freq_y != 0))
    wanted = -data.notnull().mean() * (np.log(2 * np.pi * kept) + observed / kept).sum() / 2
    assert float(data.spectral.loglikelihood(model, mean=None)) == pytest.approx(
        float(wanted), 1e-9
    )


def test_whittle_is_the_exact_likelihood_of_the_wrapped_field():
    data = noise(6, 5).assign_coords(y=np.arange(6) * 3.0, x=np.arange(5) * 3.0)
    found = data.spectral.loglikelihood(xs.Exponential(2.5, 3 * 1.7), method="whittle")
    assert float(found) == pytest.approx(dense(data, exponential((6, 5), [True] * 2)), rel=1e-9)


@pytest.mark.parametrize("method", ["debiased", "whittle", "exact"])
def test_slices_are_separate_and_lazy(method, no_compute):
    data = noise(5, 6, 7).copy()
    data[1], data[3, 2, 2] = np.nan, np.nan
    options = {"model": xs.Exponential(length=2), "dim": ("y", "x"), "method": method}
    with no_compute():
        lazy = data.chunk(t=2, y=4, x=3).spectral.loglikelihood(**options, periodic=True)
    alone = [float(each.spectral.loglikelihood(**options, periodic=True)) for each in data]
    np.testing.assert_allclose(lazy, alone, rtol=1e-12)
    assert np.isnan(alone).tolist() == [False, True, False, False, False]


def test_a_mean_with_units_is_a_temperature():
    data, model = noise(20).assign_attrs(units="K"), xs.Exponential(length=2)
    found = (data + 283.15).assign_attrs(units="K").spectral.loglikelihood(model, mean="10 degC")
    assert float(found) == pytest.approx(float(data.spectral.loglikelihood(model)))


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        (noise(100, 100), xs.Exponential(length=2), {"method": "exact"}, "at most 8,192"),
        (noise(60), xs.Gaussian(length=20), {"method": "exact"}, "Add a nugget"),
        (noise(9), xs.Exponential(), {}, "has no length"),
        (noise(9), xs.Nugget(), {"method": "ml"}, "Choose one of"),
        (noise(9), xs.Nugget(), {"method": "exact", "window": "hann"}, "no meaning"),
        (noise(9) * 1j, xs.Nugget(), {}, "real numbers"),
        (noise(9) * np.inf, xs.Nugget(), {}, "infinite"),
        (noise(9), xs.Nugget(), {"mean": noise(8)}, "not on the data's grid"),
    ],
)
def test_bad_input_is_refused(data, model, options, message):
    with pytest.raises(xs.SpectralError, match=message):
        data.spectral.loglikelihood(model, **options)


@pytest.mark.parametrize("method", ["debiased", "exact"])
def test_a_climatology_is_a_mean(method):
    data, model = noise(5, 6).assign_attrs(units="K"), xs.Exponential(length=2)
    climate = (10.0 + data.x).assign_attrs(units="degC")
    warm = (data + climate + 273.15).assign_attrs(units="K")
    found = warm.spectral.loglikelihood(model, method=method, mean=climate)
    assert float(found) == pytest.approx(float(data.spectral.loglikelihood(model, method=method)))


def test_a_forgotten_mean_is_reported():
    with pytest.warns(xs.AccuracyWarning, match="mean=None"):
        (280 + noise(20, gaps=0.2)).spectral.loglikelihood(xs.Exponential(length=2))


def test_window_weights_follow_the_stored_order():
    model, weights = xs.Exponential(length=3), np.linspace(0.1, 1, 40)
    data = xr.DataArray(np.zeros(40), {"x": np.arange(40)}).spectral.sample(model, seed=1)
    forward = data.spectral.loglikelihood(model, window=weights)
    backward = data[::-1].spectral.loglikelihood(model, window=weights[::-1])
    assert float(backward) == pytest.approx(float(forward), rel=1e-12)
    assert abs(data.spectral.loglikelihood(model, window=weights[::-1]) - forward) > 0.1
