"""A selection effect of a model with covariates is that of the people in its target."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

HALVED = {"intervention": ff.HazardRatio(0.5)}
SHOWS = {
    "groups": {},
    "populations": {},
    "causes": {},
    "treatment": HALVED,
    "trial": HALVED,
    "gain": HALVED,
    "growth": HALVED,
    "progress": {"rate": 0.01, "age": 10},
    "period_table": {"rate": 0.01},
    "relative_survival": {"disease": ff.HazardRatio(2)},
}


def curves(show, factor, target=None, **covariates):
    def model(rates):
        groups = [ff.Exponential(factor * rate) for rate in rates]
        if show == "causes":
            groups = [{"first": group, "second": group} for group in groups]
        return ff.Mixture(groups, [0.7, 0.3], **covariates)

    other = {"other": model([0.03, 0.02])} if show == "populations" else {}
    arguments = {"model": model([0.06, 0.01]), "target": target} | other | SHOWS[show]
    return ff.selection_effect(show, until=20, **arguments).frame()


@pytest.mark.parametrize("show", SHOWS)
def test_a_target_with_twice_the_hazard_is_a_model_with_twice_the_rates(show):
    names = ["x[first]", "x[second]"] if show == "causes" else ["x"]
    doubled = curves(show, 1, {"x": 1}, formula="x", coefficients=dict.fromkeys(names, np.log(2)))
    pd.testing.assert_frame_equal(doubled, curves(show, 2), rtol=1e-6)
