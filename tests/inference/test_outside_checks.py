"""The user's own draws: from a NetCDF file, in the wrong units, or with chains that disagree."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray

import frailtyfit as ff
from frailtyfit.inference import netcdf
from frailtyfit.inference.convergence import doubts
from frailtyfit.inference.studies import marked_dimension

MODEL = ff.Frailty(ff.Exponential(), ff.Gamma(), "sex")


@pytest.fixture(scope="module")
def data():
    return ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")


@pytest.fixture(scope="module")
def table(data):
    logs = np.random.default_rng(0).normal([-2, -1.2, -1.5], 0.2, (1200, 3))
    draws = {"rate": np.exp(logs[:, 0]), "variance": np.exp(logs[:, 1]), "sex": logs[:, 2]}
    return pd.DataFrame(draws).assign(chain=np.arange(1200) // 600)


@pytest.mark.parametrize("factor", [365.25, 1 / 30])
def test_draws_in_another_unit_of_time_are_warned_of(data, table, factor, tmp_path):
    assert not ff.from_draws(MODEL, data, table).warnings
    with pytest.warns(ff.DataWarning, match="units of time"):
        wrong = ff.from_draws(MODEL, data, table.assign(rate=factor * table["rate"]))
    wrong.save(tmp_path / "x")
    assert ff.load(tmp_path / "x").warnings == wrong.warnings


@pytest.mark.parametrize("apart", [0, 3])
def test_the_users_own_variables_must_have_mixed(data, table, apart, tmp_path):
    plain, rng = ff.from_draws(MODEL, data, table), np.random.default_rng(1)
    dimension = "study::" + marked_dimension(plain._likelihood)
    noise, offsets = rng.normal(size=(2, 600)), np.array([[0], [1]])
    trace = xarray.Dataset(
        {
            "study::coordinates": (("chain", "draw", dimension), plain._theta),
            "study::unsorted": (("chain", "draw"), noise + 3 * offsets),
            "between": (("chain", "draw"), noise + apart * offsets),
        },
        {dimension: list(plain.priors.index)},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ff.from_draws(MODEL, data, trace)
    result.save(tmp_path / "x")
    for each in (result, ff.load(tmp_path / "x")):
        assert each.converged == (not apart)
        assert ["your own 'between' (" in text for text in each.warnings] == [True] * bool(apart)


def test_draws_are_read_from_netcdf(data, table, tmp_path):
    path = tmp_path / "draws.nc"
    path.write_bytes(b"\x89HDF\r\n\x1a\n damaged")
    with pytest.raises(ff.InputError, match="NetCDF"):
        ff.from_draws(MODEL, data, path)
    if netcdf._can_write():
        with pytest.warns(ff.SamplingWarning, match="3 of 1,200 draws"):
            first = ff.from_draws(MODEL, data, table.assign(diverging=table.index < 3))
            first.idata.to_netcdf(str(tmp_path / "whole.nc"))
            second = ff.from_draws(MODEL, data, tmp_path / "whole.nc")
        pd.testing.assert_frame_equal(second.summary(), first.summary())
        assert second.warnings == first.warnings


def test_the_advice_fits_the_fault():
    checks = pd.DataFrame({"r_hat": [1.0], "ess_bulk": [399.7], "ess_tail": [500.0]}, ["x"])
    for hierarchical in (False, True):
        few, diverged = map(str, doubts(checks, np.array([True]), hierarchical))
        assert "as low as 399;" in few
        assert ("mean + spread * z" in diverged) == hierarchical
