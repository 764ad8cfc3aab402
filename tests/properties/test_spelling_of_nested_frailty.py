"""The answers of nested frailty do not depend on how the data are written down."""

from dataclasses import replace

import numpy as np
import pytest

import frailtyfit as ff
from tests.nested_cases import GAMMAS, centres
from tests.properties import test_spelling as spelling

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

RECRUITED = {"entry": "entry", "options": {"truncation": "person"}}
TOGETHER = {"entry": "entry", "options": {"truncation": "cluster"}}
MIXED = ff.Nested(ff.LogNormalFrailty(), ff.Gamma())
STUDIES = {
    "own frailty": spelling.study(ff.Weibull(), GAMMAS, "x", cluster="centre", **RECRUITED),
    "wards": spelling.study(ff.Weibull(), MIXED, "x", cluster=["centre", "ward"], **TOGETHER),
}


def with_table(name):
    table = centres(count=20, size=6, ward=1 + (name == "wards")).assign(arm="control")
    return replace(STUDIES[name], table=table)


def analyse(s):
    """With the frailties, in order of their size."""
    frailties = ff.frailties(ff.fit(s.model, s.cohort()), draws=0).filter(like="frailty")
    return spelling.analyse(s) | {"frailties": np.sort(frailties.to_numpy(), axis=0)}


def labelled_throughout(s, _):
    """Inner labels that no two centres have in common, and that run the other way."""
    table = s.table.assign(ward=-(10 * s.table["centre"] + s.table["ward"]))
    return replace(s, table=table, roles=s.roles | {"cluster": ["centre", "ward"]})


RESPELLINGS = [
    labelled_throughout,
    spelling.shifted_and_scaled,
    spelling.split,
    spelling.in_days,
    spelling.shuffled,
    spelling.renamed,
    spelling.saved_and_loaded,
]


@pytest.mark.parametrize("name", STUDIES)
def test_the_spelling_changes_nothing(name, tmp_path):
    s = respelled = with_table(name)
    for respell in RESPELLINGS:
        respelled = respell(respelled, tmp_path)
    found = analyse(respelled)
    for key, expected in analyse(s).items():
        assert found[key] == pytest.approx(expected, rel=2e-4, abs=1e-6, nan_ok=True), key
