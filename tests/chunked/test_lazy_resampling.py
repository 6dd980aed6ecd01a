"""Surrogates, replicates and modes are the same for any chunks and any size."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import xspectral as xs

VALUES = np.random.default_rng(0).normal(size=(2, 11, 3, 6)).cumsum(2)
VALUES[0, 3:5, 1], VALUES[1, :, 2, 0] = np.nan, np.nan
DATA = xr.Dataset(
    {"u": (("time", "y", "x"), VALUES[0]), "v": (("x", "y", "time"), VALUES[1].T)},
    {"time": np.delete(np.arange(12), 7), "y": [4.0, 2.0, 0.0]},
)
MODEL = xs.Exponential(length=2)
ENSEMBLES = {
    "phases": ("surrogate", {}),
    "separate phases": ("surrogate", {"joint": False}),
    "iaaft": ("surrogate", {"method": "iaaft"}),
    "separate iaaft": ("surrogate", {"method": "iaaft", "joint": False}),
    "fields": ("bootstrap", {"window": "hann", "pad": "full"}),
    "fields of a model": ("bootstrap", {"model": MODEL}),
    "residuals": ("bootstrap", {"method": "residuals"}),
    "lps": ("bootstrap", {"method": "lps", "model": MODEL}),
}

dims = st.sampled_from(["time", ("y", "x"), ("time", "y", "x")])
chunkings = st.fixed_dictionaries({dim: st.integers(2, n) for dim, n in DATA.sizes.items()})
limits = st.sampled_from(["1 kB", "128 MB"])
few = settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("case", ENSEMBLES)
@few
@given(dims, chunkings, chunkings, limits, st.integers(1, 3))
def test_ensembles(no_compute, case, dim, first, second, limit, size):
    name, options = ENSEMBLES[case]
    eager = getattr(DATA.spectral, name)(dim, size=4, seed=1, **options)
    chunked = DATA.assign(u=DATA.u.chunk(first), v=DATA.v.chunk(second))
    with no_compute(), dask.config.set({"array.chunk-size": limit}):
        lazy = getattr(chunked.spectral, name)(dim, size=size, seed=1, **options)
    assert all(variable.chunks for variable in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), eager.isel(realization=slice(size)), atol=1e-10)


@pytest.mark.parametrize("case", ENSEMBLES)
def test_chunks_make_eager_data_lazy_with_the_same_keys_each_time(no_compute, case):
    name, options = ENSEMBLES[case]
    call = getattr(DATA.u.spectral, name)
    with no_compute():
        lazy, again = (
            call("time", size=3, seed=1, chunks={"realization": 2}, **options) for _ in "ab"
        )
    assert lazy.chunksizes["realization"] == (2, 1)
    assert lazy.data.name == again.data.name
    xr.testing.assert_allclose(
        lazy[0].compute(), call("time", seed=1, **options).assign_coords(realization=0)
    )


@settings(few, max_examples=15)
@given(dims, chunkings, st.none() | chunkings, limits)
def test_modes(no_compute, dim, first, second, limit):
    other = DATA.v if second is None else DATA.v.chunk(second)
    with no_compute(), dask.config.set({"array.chunk-size": limit}):
        lazy = DATA.u.chunk(first).spectral.sum_and_difference(other, dim)
    assert lazy.sum_mode.chunks
    xr.testing.assert_allclose(lazy.compute(), DATA.u.spectral.sum_and_difference(DATA.v, dim))
