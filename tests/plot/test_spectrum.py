import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xspectral as xs


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def series(calendar="standard"):
    time = xr.date_range("2001-01-01", periods=240, freq="MS", calendar=calendar)
    values = np.random.default_rng(0).normal(size=(240, 2))
    coords = {"time": time, "city": ["Oslo", "Lima"]}
    return xr.DataArray(values, coords, name="tas", attrs={"units": "degC"})


def field():
    values = np.random.default_rng(0).normal(size=(40, 50))
    data = xr.DataArray(values, dims=("y", "x"), name="h", attrs={"units": "m"})
    return data.spectral.with_spacing(y="2 km", x="3 km")


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_xydata().T


def test_lines_bands_slopes_and_periods():
    spectrum = series().chunk(time=50).spectral.welch("time", segment="4 year")
    ax = spectrum.spectral.plot(slopes=[-5 / 3])
    ax.figure.canvas.draw()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.get_ylabel() == "power spectral density of tas [K² year]"
    assert_allclose(line(ax, "city = Lima"), [spectrum.freq_time[1:], spectrum[1:, 1]])
    interval = spectrum[1:, 0].spectral.confidence_interval()
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [interval.lower.min(), interval.upper.max()])
    run, rise = np.diff(np.log(ax.lines[-1].get_xydata()), axis=0)[0]
    assert_allclose(rise / run, -5 / 3)
    (top,) = ax.child_axes
    assert top.get_xlabel() == "period [year]"
    assert_allclose(sorted(top.get_xlim()), sorted(1 / np.array(ax.get_xlim())))


@pytest.mark.parametrize(
    "options", [{}, {"units": "day", "angular": True}, {"scaling": "spectrum"}]
)
def test_model_over_a_mean_from_a_file(options, tmp_path):
    spectrum = series("360_day").spectral.welch("time", segment=48, **options).mean("city")
    spectrum.to_netcdf(tmp_path / "spectrum.nc")
    stored = xr.load_dataarray(tmp_path / "spectrum.nc")[:-1]
    drawn = line(stored.spectral.plot(model=xs.Exponential("2 K2", "60 day")), "model")
    phi = np.exp(-0.5)  # a month of this calendar is 30 days
    per_step = 4 * (1 - phi**2) / abs(1 - phi * np.exp(2j * np.pi * np.arange(1, 24) / 48)) ** 2
    scale = 30 / (2 * np.pi) if "units" in options else 1.5 / 48 if options else 1 / 12
    assert_allclose(drawn, [stored.freq_time[1:], per_step * scale], rtol=1e-6)


def test_model_over_rings():
    rings = field().spectral.radial_spectrum(bins="log", statistic="mean")[1:]
    drawn = line(rings.spectral.plot(model=xs.Nugget("50000 cm2")), "model")
    assert_allclose(drawn[0], rings.freq_r)
    assert_allclose(drawn[1], 5 * 6)


def test_image():
    spectrum = field().spectral.periodogram()
    ax = spectrum.spectral.plot(model=xs.Exponential(length="9 km"), cmap="magma")
    assert_allclose(ax.collections[0].get_array(), spectrum)
    assert ax.get_xlabel() == "frequency along x [km⁻¹]"
    assert len(ax.collections) == 2


def test_both_sides_of_complex_data():
    spectrum = (series()[:, 0] + 1j * series()[:, 1].values).spectral.welch(segment=25)
    assert_allclose(line(spectrum.spectral.plot(), "negative frequencies")[1], spectrum[:12])


def test_a_dataset_gets_panels():
    data = series()
    axes = data[:, 0].spectral.coherence(data.sum("city"), segment=24).spectral.plot(color="red")
    assert [ax.get_yscale() for ax in axes.values()] == ["linear", "linear"]
    assert axes["phase"].get_ylabel().endswith("[rad]")
    assert axes["coherence"].lines[0].get_color() == "red"


def test_dollars_stay_text():
    data = series().assign_attrs(long_name=r"cost in $\nonsense{ or $", units="$")
    ax = data.assign_coords(city=["$a^$", "b"]).spectral.periodogram("time").spectral.plot()
    ax.figure.canvas.draw()
    assert r"\$\nonsense{ or \$" in ax.get_ylabel().replace("\n", " ")


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_nothing_to_show_is_no_error(value):
    for data in (series()[:, 0], field()):
        ax = xr.full_like(data, value).spectral.periodogram().spectral.plot(ax=plt.subplots()[1])
        ax.figure.canvas.draw()
        assert ax.get_xlabel().startswith("frequency")


def test_bad_input(monkeypatch):
    data = field()
    for bad, options, message in [
        (data, {}, "needs a spectrum"),
        (data.to_dataset(), {}, "is a spectrum"),
        (data.spectral.periodogram("x"), {}, r"\.mean\(\('y',\)\)"),
        (data.spectral.fft(), {"model": xs.Nugget()}, "cannot be drawn"),
        (data.spectral.periodogram(), {"slopes": -2}, "along one frequency"),
        (data.spectral.radial_spectrum(), {"slopes": "steep"}, "must be numbers"),
    ]:
        with pytest.raises(xs.SpectralError, match=message):
            bad.spectral.plot(**options)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"xspectral\[plotting\]"):
        data.spectral.periodogram().spectral.plot()
