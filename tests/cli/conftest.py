import shlex

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from xspectral.cli import main


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Two fields with known models, in the file in.nc of the working folder."""
    monkeypatch.chdir(tmp_path)
    blank = xr.Variable(("time", "y", "x"), np.zeros((8, 32, 40)), {"units": "K"})
    grid = xr.Dataset({"a": blank, "b": blank}, {"time": xr.date_range("2000-01-01", periods=8)})
    models = {
        "a": xs.Exponential(variance="4 K2", length="20 km"),
        "b": xs.Exponential(variance="1 K2", length="40 km"),
    }
    dataset = grid.spectral.with_spacing(y="10 km", x="10 km").spectral.sample(models, seed=1)
    dataset.a.attrs["long_name"] = "price in $ \\frac{ $ <b>"
    dataset.to_netcdf("in.nc")
    return dataset


@pytest.fixture
def run(capsys):
    """Run a line as a shell would split it, and give what it printed. It must succeed."""

    def run(line):
        status = main(shlex.split(line))
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run
