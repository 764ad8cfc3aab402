"""A study of twins does not depend on how its data are written down."""

from dataclasses import replace

import numpy as np
import pytest

import frailtyfit as ff
from tests.properties import test_spelling as spelling
from tests.twins import twins

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


def study(truncation):
    table = twins(120, 2).assign(entry=lambda rows: np.minimum(rows["time"] / 2, rows.index % 3))
    roles = {"time": "time", "event": "event", "entry": "entry", "cluster": "pair", "id": "id"}
    model = ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(by="zygosity"), "x")
    table = table.assign(id=table.index)
    return spelling.Study(model, roles, {"truncation": truncation}, table, person={"x": 1.0})


def recoded(s, _):
    """Zygosity as numbers in the other order, which have to be explained."""
    table = s.table.assign(zyg=np.where(s.table["zygosity"] == "mz", 1, 2))
    law = ff.CorrelatedGamma(by="zyg", monozygotic=1)
    return replace(s, table=table, model=replace(s.model, law=law))


def analyse(s):
    fit = ff.fit(s.model, s.cohort())
    assert fit.converged
    if s.reopened:
        fit.save(s.reopened)
        fit = ff.load(s.reopened)
    law = fit.model.law
    names = [f"correlation[{x}]" for x in (law.monozygotic, law.dizygotic)]
    names += ["variance", "heritability"]
    survival = ff.predict(fit, s.person, times=[30 * s.clock], person=7, draws=0)["survival"]
    return {
        "log-likelihood": fit.log_likelihood + fit.events * np.log(s.clock),
        "parameters": np.r_[fit.params[names], fit.se[names]],
        "frailties": ff.frailties(fit, draws=0).sort_index().filter(like="frailty").to_numpy(),
        "survival": survival.to_numpy(),
    }


@pytest.mark.parametrize("truncation", ["cluster", "person"])
def test_the_spelling_changes_nothing(truncation, tmp_path):
    s = study(truncation)
    expected = analyse(s)
    for respellings in (
        (spelling.split, spelling.shuffled, spelling.shifted_and_scaled, spelling.in_days),
        (recoded, spelling.with_rounding_error, spelling.saved_and_loaded),
    ):
        for respell in respellings:
            s = respell(s, tmp_path)
        for key, found in analyse(s).items():
            assert found == pytest.approx(expected[key], rel=2e-4, abs=1e-6, nan_ok=True), key
