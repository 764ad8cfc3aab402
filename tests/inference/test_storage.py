import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

FIXTURES = Path(__file__).parents[1] / "fixtures"
HALF = ff.HazardRatio(0.5)
pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


@pytest.fixture
def saved(kidney_fit, tmp_path):
    kidney_fit.save(tmp_path / "kidney.fit")
    return tmp_path / "kidney.fit"


@pytest.mark.parametrize(
    "model",
    [
        ff.Frailty(ff.Spline(1), ff.Gamma(), "bs(age, df=3) + C(disease) + center(sex)"),
        ff.Frailty(ff.Cox(), ff.InverseGaussian(), "scale(age) + sex"),
        ff.Frailty(ff.LogLogistic(), ff.PositiveStable(), "age + sex"),
        ff.Mixture([ff.Exponential()] * 2, formula="I(age / 10)"),
        ff.Frailty(ff.Exponential(0.01)),
    ],
    ids=repr,
)
def test_a_loaded_fit_gives_identical_forecasts_for_new_people(model, kidney, tmp_path):
    result = ff.fit(model, kidney)
    result.save(tmp_path / "x")
    again, people = ff.load(tmp_path / "x"), kidney.table.tail(7)
    assert repr(again) == repr(result) == repr(pickle.loads(pickle.dumps(result)))
    first, second = (
        ff.assess(x, HALF, horizon=200, target=people, draws=50) for x in (result, again)
    )
    pd.testing.assert_frame_equal(first.curves, second.curves, check_exact=True)


def test_only_the_columns_used_are_stored(saved):
    assert set(ff.load(saved).data.table) == {"id", "time", "status", "age", "sex"}


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.fit")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_files_from_every_format_version_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    result = ff.load(path)
    assert result.params.to_dict() == pytest.approx(expected["params"], rel=1e-9)
    assert result.se.tolist() == pytest.approx(expected["se"], rel=1e-6, nan_ok=True)
    forecast = ff.assess(result, HALF, horizon=expected["horizon"], draws=0)
    assert forecast.summary().loc["standardized", "life_years"] == pytest.approx(
        expected["life_years"], rel=1e-6
    )
    if isinstance(result, ff.Posterior):
        assert result.loo()["elpd"] == pytest.approx(expected["elpd"], abs=0.05)
        assert result.pymc_model["variance"] in result.pymc_model.free_RVs
        assert "diverging" in result.idata["sample_stats"]


def test_the_current_format_has_fixtures():
    from frailtyfit.inference.storage import VERSION

    assert [len(list(FIXTURES.glob(f"format-{v}/*.fit"))) > 5 for v in range(1, VERSION + 1)] == [
        True
    ] * VERSION


def test_a_newer_file_says_to_upgrade(saved):
    rewritten(saved, lambda manifest, _: manifest.update(version=99))
    with pytest.raises(ff.InputError, match="newer format.*upgrade"):
        ff.load(saved)


def test_damage_anywhere_is_reported_or_harmless(saved, kidney_fit):
    whole, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for position in rng.integers(len(whole), size=40):
        for damaged in (
            whole[:position],
            whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :],
        ):
            saved.write_bytes(damaged)
            try:
                assert ff.load(saved).cov.equals(kidney_fit.cov)
            except ff.InputError as error:
                refused += "damaged" in str(error) or "cannot be opened" in str(error)
    assert refused > 60


def test_estimates_that_do_not_belong_to_the_data_are_refused(saved):
    rewritten(saved, lambda manifest, _: manifest["params"].update(shape=2.0))
    with pytest.raises(ff.InputError, match="do not reproduce"):
        ff.load(saved)


def test_opening_a_file_runs_none_of_its_code(saved, tmp_path):
    marker = tmp_path / "marker"
    rewritten(
        saved,
        lambda manifest, _: manifest["model"].update(
            formula=f"age + I(open({str(marker)!r}, 'w'))"
        ),
    )
    with pytest.raises(ff.InputError, match="cannot be opened"):
        ff.load(saved)
    assert not marker.exists()


def test_a_bad_path_is_explained(kidney_fit, tmp_path):
    with pytest.raises(ff.InputError, match="Cannot write"):
        kidney_fit.save(tmp_path / "missing" / "x.fit")
    with pytest.raises(ff.InputError, match="no file"):
        ff.load(tmp_path / "x.fit")
