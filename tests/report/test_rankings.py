import numpy as np
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff

TABLE = ff.targeting.entropy(ff.Frailty(ff.Exponential(0.1)), by="age", ages=[0, 1, 20], delta=0.5)


def test_bars_are_ranked_with_their_approximations_and_intervals():
    table = TABLE.assign(exact_gain_lower=0.1, exact_gain_upper=9.0)
    ax = ff.plot.targets(table, most=2, ax=Figure().subplots())
    assert [x.get_text() for x in ax.get_yticklabels()] == ["Ages 1-20", "Ages 20+"]
    np.testing.assert_allclose([x.get_width() for x in ax.patches], TABLE["exact_gain"].iloc[1:])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), TABLE["approximate_gain"].iloc[1:])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [0.1, 9])
    assert "1 smaller not shown" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("table", "message"),
    [(TABLE.reset_index(), "takes the table"), (TABLE.assign(exact_gain=np.inf), "horizon")],
)
def test_bad_tables(table, message):
    with pytest.raises(ff.InputError, match=message):
        ff.plot.targets(table)
