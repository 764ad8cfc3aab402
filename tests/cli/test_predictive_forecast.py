"""A model file's `people`, and its errors and levels."""

import pytest
from scipy import stats

from frailtyfit.cli.analyses.fit_and_forecast import run
from frailtyfit.core.description import describe
from tests.dynamics_cases import hidden_states


def test_events_are_predicted_among_new_people(tmp_path):
    settings = {
        "model": describe(hidden_states(1)),
        "intervention": [{"type": "FixFactor", "factor": "a", "value": -1}],
        "forecast": {"horizon": 60, "people": 200},
    }
    document = run(settings, tmp_path)
    found = document.results["forecast"]
    row, curve = (
        found[name].query("scenario == 'baseline' and time == 60").iloc[0]
        for name in ("events", "curves")
    )
    deaths = stats.binom(200, 1 - curve["survival"])
    assert row["events"] == pytest.approx(deaths.mean())
    assert [row["events_lower"], row["events_upper"]] == pytest.approx(deaths.interval(0.95), abs=1)
    assert "among 200 new people" in document.sections[1].parts[0].caption
