import dataclasses
import json
import pickle

import pytest

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild
from frailtyfit.core.files import replacing

DESCRIPTIONS = [
    ff.Frailty(ff.Spline([1, 5, 9]), ff.Discrete([0, 1]), "x", coefficients={"x": 0.5}),
    ff.Frailty({"type": ff.Weibull(shape=2), "b": ff.Piecewise([2], [None, 0.1])}, ff.Gamma()),
    ff.Mixture(
        [ff.Exponential(0), ff.Frailty(ff.Gompertz(), ff.PowerVariance(power=-1))], [0.2, None]
    ),
    ff.Frailty(ff.Weibull(), background=ff.LifeTable.from_rates([0, 1], [0.1, 0.2])),
    (ff.HazardRatio(0.5, interval=(0.3, 0.9)).waning(2) + ff.SetCovariate("x", "a")).coverage(0.4),
    ff.AbsoluteReduction([0.1, 0]).window(3),
    ff.Quality({"0": [(0, 0.9), (60, 0.7)], "1": 0.5}, discount=0.03),
]


@pytest.mark.parametrize("description", DESCRIPTIONS, ids=lambda x: type(x).__name__)
def test_descriptions_survive_json_and_pickle_and_cannot_change(description):
    assert rebuild(json.loads(json.dumps(describe(description)))) == description
    assert hash(pickle.loads(pickle.dumps(description))) == hash(description)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(description, dataclasses.fields(description)[0].name, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ({"type": "Weibul"}, "Did you mean 'Weibull'"),
        ({"type": "Weibull", "shap": 2}, "Did you mean 'shape'"),
        ({"type": "Frailty"}, "baseline"),
        ({"type": "load", "path": "x"}, "no type 'load'"),
        (json.loads("[" * 30 + "]" * 30), "nested"),
    ],
)
def test_bad_descriptions_are_explained(text, message):
    with pytest.raises(ff.InputError, match=message):
        rebuild(text)


def test_priors_read_as_text():
    assert ff.Prior.parse(" Gamma(2, beta=0.5) ") == ff.Prior("Gamma", alpha=2, beta=0.5)
    for text in ("Gamma(2)", "Gamma(2, -1)", "Gama(1, 1)", "Normal(0, exit())", "Uniform(2, 1)"):
        with pytest.raises(ff.InputError):
            ff.Prior.parse(text)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]
