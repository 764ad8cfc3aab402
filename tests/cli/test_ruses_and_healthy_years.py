"""The two analyses, from their bundled files and from files of a user's own."""

import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure as Canvas

import frailtyfit as ff
from frailtyfit.cli.analyses import healthy_years, ruses
from frailtyfit.data.bundled import bundled


def settings(name):
    file = tomllib.loads((bundled("models") / f"{name}.toml").read_text(encoding="utf-8"))
    assert file.pop("kind") == name
    return file


def curves_drawn(document):
    counts = []
    for figure in document.figures:
        figure.draw(canvas := Canvas(figure.size))
        counts.append(len(canvas.axes[0].lines))
    return counts


def test_the_gallery_finds_the_published_features(tmp_path):
    document = ruses.run(settings("ruses"), tmp_path)
    assert sum(section.title.startswith("Figure") for section in document.sections) == 11
    assert min(curves_drawn(document)) >= 1
    expected = {
        "decline": "falls to 0.0143 at 75",
        "bathtub": "falls to 0.0383 near 16",
        "rise-fall-rise": "rises to 0.062 near 40, then falls to 0.0132 near 48",
        "slow-ageing": "falls to 0.0529 near 73",
        "hump": "rises to 0.0645 near 44",
        "crossover": "cross near 76",
        "causes": "cross near 62",
        "redundancy": "rises to 0.0553 near 29",
        "last-survivor": "cross near 16",
        "rebound": "cross near 24",
        "progress": "near 28, then rises to 0.0181 near 75",
        "growth": "rises to 0.0202 at 500",
        "debilitation": "against 0.06 ",
        "fading": "cross near 10",
        "growing": "rises to 0.0462 at 50",
        "relative-survival": "falls to 0.655 near 2.7",
        "air-bags": "0.0332",
    }
    for name, words in expected.items():
        assert words in " ".join(document.results[name]["findings"]), name
    end = {name: result["curves"].iloc[-1] for name, result in document.results.items()}
    # The limits are the healthy death rate plus the onset, and each cause's rate times its share.
    assert end["compensation"].iloc[1:].tolist() == pytest.approx([0.03, 0.05], rel=0.02)
    assert end["linked-causes"]["cancer"] == pytest.approx(0.08 * 0.05 / 0.122, rel=0.002)


def one_ruse(**changes):
    return {"ruses": {"mine": settings("ruses")["ruses"]["decline"] | changes}}


def test_findings_follow_the_parameters(tmp_path):
    model = {"type": "Frailty", "baseline": {"type": "Exponential", "rate": 0.3}}
    result = ruses.run(one_ruse(model=model), tmp_path).results["mine"]
    assert result["findings"] == ["The population's hazard stays at 0.3."]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"show": "group"}, "Did you mean 'groups'"),
        ({"show": "trial"}, r"In \[ruses.mine\].*needs 'intervention'"),
        ({"rate": 0.1}, "show = 'groups'"),
        ({"until": "75"}, "ruses.mine.until"),
    ],
)
def test_a_bad_ruse_is_named(tmp_path, changes, message):
    with pytest.raises(ff.InputError, match=message):
        ruses.run(one_ruse(**changes), tmp_path)


def test_the_bundled_healthy_years(tmp_path):
    document = healthy_years.run(settings("healthy-years"), tmp_path)
    assert curves_drawn(document) == [2, 3]
    assert document.results["healthy_years"].loc[90, "healthy_share"] == pytest.approx(0.51)
    assert document.results["covariance"]["product_of_means"].item() == pytest.approx(
        27.74, abs=0.005
    )
    assert document.results["cost_effectiveness"]["icer"].idxmin() == "traditional"


def test_healthy_years_from_a_table_on_file(tmp_path):
    (tmp_path / "table.csv").write_text("age,mx\n" + "".join(f"{x},0.1\n" for x in range(20)))
    treatment = {
        "intervention": {"type": "HazardRatio", "ratio": 0.5},
        "cost": 400,
        "annual_cost": 10,
    }
    file = {"quality": 0.8, "variance": 0, "table": {"file": "table.csv"}, "treatment": treatment}
    results = healthy_years.run(file, tmp_path).results
    assert np.allclose(results["healthy_years"].loc[0], [10, 8, 2, 0.8])
    assert np.allclose(results["cost_effectiveness"]["icer"], 600 / 8)


def test_healthy_years_need_mortality(tmp_path):
    with pytest.raises(ff.InputError, match=r"\[model\] or a \[table\]"):
        healthy_years.run({"quality": 0.8}, tmp_path)
