"""The heart transplant data against R's msm 1.7, run with a relative tolerance of 1e-15.

msm(state ~ years, subject = PTNUM, data = cav, qmatrix = Q, deathexact = 4), then without
deathexact, then with covariates = ~ dage and center = FALSE.
"""

import numpy as np
import pytest

import frailtyfit as ff

TAGS = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
MSM = {
    "exact_death": {
        "log_likelihood": -1984.3989406,
        "estimates": [
            0.1278743,
            0.04248533,
            0.2251016,
            0.3425952,
            0.04026656,
            0.1306239,
            0.3064591,
        ],
        "se": [0.009022731, 0.004763402, 0.03392159, 0.03958355, 0.026055, 0.03308057, 0.03938957],
        "at_5": [
            [0.5196784, 0.1385205, 0.091198, 0.2506032],
            [0.2438424, 0.138801, 0.1808949, 0.4364618],
            [0.06120992, 0.06897118, 0.1691066, 0.7007123],
        ],
        "sojourn": [5.869935, 1.644836, 2.287895],
    },
    "panel_death": {
        "log_likelihood": -1993.04353872,
        "estimates": [0.1260724, 0.04864173, 0.23789, 0.3050588, 0.07588494, 0.1506416, 0.3343882],
        "se": [0.008958621, 0.00480338, 0.03526644, 0.03440973, 0.02209411, 0.03773251, 0.04602439],
        "at_5": [
            [0.5116851, 0.1323502, 0.07303606, 0.2829286],
            [0.2497359, 0.1327197, 0.1404778, 0.4770666],
            [0.06805421, 0.06936956, 0.1373809, 0.7251953],
        ],
        "sojourn": [5.723637, 1.615943, 2.061729],
    },
    "donor_age": {
        "log_likelihood": -1965.45550879,
        "estimates": [
            0.07400476,
            0.01471103,
            0.2562677,
            0.5383818,
            0.2305697,
            0.1591074,
            0.4560278,
            0.01962476,
            0.03429367,
            -0.003248629,
            -0.01508093,
            -0.05939054,
            -0.006404094,
            -0.01343637,
        ],
        "se": [
            0.01469787,
            0.005137697,
            0.1085766,
            0.1670041,
            0.3022293,
            0.1257466,
            0.1703098,
            0.006138998,
            0.009417905,
            0.01340424,
            0.009373585,
            0.05232687,
            0.02482262,
            0.01191304,
        ],
        "at_5": [
            [0.6981456, 0.06050444, 0.05000378, 0.1913462],
            [0.2095181, 0.03999005, 0.08447475, 0.6660171],
            [0.05117254, 0.02496473, 0.08053263, 0.8433301],
        ],
        "sojourn": [11.27195, 0.9754012, 1.625659],
    },
}


@pytest.mark.parametrize("case", MSM)
def test_cav(case):
    peer, formula = MSM[case], "dage" if case == "donor_age" else None
    exact = "none" if case == "panel_death" else "deaths"
    data = ff.Transitions(ff.load_dataset("cav"), id="PTNUM", time="years", exact=exact)
    model = ff.MultiState({1: [2], 2: [1, 3], 3: [2]}, {1: [4], 2: [4], 3: [4]}, formula=formula)
    fit = ff.fit(model, data)

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-6)
    names = [f"{term}[{tag}]" for term in ("rate", formula) if term for tag in TAGS]
    assert (np.abs(fit.params[names] - peer["estimates"]) < 1e-3 * fit.se[names]).all()
    np.testing.assert_allclose(fit.se[names], peer["se"], rtol=2e-3)

    options = {"draws": 0, "target": {"dage": 0} if formula else None}
    at_5 = ff.multistate.transition_probabilities(fit, 5, **options)["probability"]
    np.testing.assert_allclose(at_5.unstack(sort=False), peer["at_5"], atol=1e-4)
    sojourn = ff.multistate.sojourn_times(fit, **options)["sojourn"]
    np.testing.assert_allclose(sojourn, peer["sojourn"], rtol=2e-4)
