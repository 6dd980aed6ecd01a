"""Spectra of real data: El Niño, the annual cycle at the equator, and a satellite image.

The data is from the iris-sample-data package: the Darwin Southern Oscillation Index, the Met
Office's OSTIA sea surface temperature, and a Meteosat infrared image.
"""

import sys
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xspectral as xs

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
samples = Path(iris_sample_data.path)
figure, axes = plt.subplots(2, 2, figsize=(11.5, 8.5), layout="constrained")

# Red noise with the index's own variance and month-to-month correlation.
index = xr.load_dataset(samples / "SOI_Darwin.nc").SOI_Darwin.assign_attrs(long_name="the index")
variance, next_month = index.spectral.autocovariance(max_lag=1).values
memory = next_month / variance
red_noise = xs.AutoRegressive({"time": memory}, innovation_variance=variance * (1 - memory**2))
index.spectral.welch(segment="20 year").spectral.plot(model=red_noise, ax=axes[0, 0])
axes[0, 0].set_title("El Niño stands above red noise")

sea = xr.load_dataset(samples / "ostia_monthly.nc").surface_temperature
spectra = sea.assign_attrs(long_name="sea temperature").spectral.periodogram("time", window="hann")
annual = spectra.spectral.band_variance("18 month", "9 month") / spectra.spectral.band_variance()
annual.drop_attrs(deep=False).rename("share of the variance").plot(ax=axes[0, 1], vmin=0, vmax=1)
axes[0, 1].set(title="The annual cycle of equatorial sea temperature", facecolor="0.85")

# The image has a corner of missing values, which get no weight.
clouds = xr.load_dataset(samples / "toa_brightness_stereographic.nc")["data"]
clouds = clouds.assign_attrs(long_name="brightness")
plane = clouds.spectral.welch(segment=64, detrend="linear", units="km")
plane.spectral.plot(ax=axes[1, 0], cmap="magma")
axes[1, 0].set(title="Cloud tops in two dimensions", aspect="equal")

rings = clouds.spectral.radial_spectrum(bins="log", window="hann", detrend="linear", units="km")
rings.spectral.plot(slopes=[-5 / 3, -3], ax=axes[1, 1])
axes[1, 1].set_title("The same, gathered in rings")

folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "spectra.png", dpi=110)
