"""Models that several test files of risk dynamics share."""

import pandas as pd

import frailtyfit as ff
from frailtyfit.projection.dynamics import QuadraticHazard

TWO_FACTORS = {
    "factors": ["x1", "x2"],
    "causes": {
        "one": QuadraticHazard(1, [70, 0], [[0.004, 0.001], [0.001, 0.01]], rate=0.001, slope=0.08),
        "two": QuadraticHazard(1, [70, 0], [0.0005, 0.008], rate=0.0015, slope=0.07),
    },
    "age": 40,
    "mean": [80, 10],
    "covariance": [[100, 10], [10, 36]],
}
REFERENCE = {
    "discrete": ff.RiskDynamics(
        **TWO_FACTORS,
        step=2,
        intercept=[14, 1.5],
        transition=[[0.8, 0.05], [0, 0.85]],
        age_effect=[0.05, -0.005],
        age_transition=[0.0005, 0],
        noise=[[36, 2], [2, 9]],
    ),
    "continuous": ff.RiskDynamics(
        **TWO_FACTORS,
        intercept=[7, 0.75],
        transition=[[-0.1, 0.025], [0, -0.075]],
        age_effect=[0.025, -0.0025],
        age_transition=[0.00025, 0],
        noise=[[18, 1], [1, 4.5]],
    ),
}


def three_factors(step):
    """Three factors and two causes, with every term present."""
    still = 0 if step is None else 1
    return ff.RiskDynamics(
        ["a", "b", "c"],
        {
            "heart": QuadraticHazard(
                0.01, [-1, 9, 100], [[0.02, 0.003, 0], [0.003, 0.004, 0], [0, 0, 1e-4]], slope=0.06
            ),
            "other": QuadraticHazard(
                0.015, [0.5, 8, 90], [[0.01, 0, 2e-4], [0, 0.003, 0], [2e-4, 0, 5e-5]], slope=0.04
            ),
        },
        step=step,
        intercept=[-0.5, 2, 24],
        transition=[[still - 0.3, 0.02, 0], [0.1, still - 0.2, 0], [0, 0.3, still - 0.25]],
        age_effect=[0.006, 0.005, -0.02],
        age_transition=[0.001, -0.0005, 0],
        noise=[[0.5, 0.1, 0], [0.1, 1.5, 1], [0, 1, 40]],
        age=50,
        mean=[0, 10, 102],
        covariance=[[1, 0.3, 0], [0.3, 4, 2], [0, 2, 100]],
    )


def true_values(model):
    """A fixed model's parameters, under the names that a fit gives them."""
    values, factors = {}, list(enumerate(model.factors))
    for i, x in factors:
        values |= {f"{name}[{x}]": getattr(model, name)[i] for name in ("intercept", "age_effect")}
        for j, y in factors:
            for name in ("transition", "age_transition", "noise"):
                values[f"{name}[{x}, {y}]"] = getattr(model, name)[i][j]
    for cause, hazard in model.causes.items():
        shape = hazard._shape()
        values |= {f"floor[{cause}]": hazard.floor, f"slope[{cause}]": hazard.slope}
        values[f"constant[{cause}]"] = shape[0, 0] / 2
        for i, x in factors:
            values[f"optimum[{cause}, {x}]"] = hazard.optimum[i]
            values[f"linear[{cause}, {x}]"] = shape[0, i + 1]
            values |= {f"curvature[{cause}, {x}, {y}]": shape[i + 1, j + 1] for j, y in factors}
    return pd.Series(values)


def pbcseq(**factors):
    return ff.Panel(
        ff.load_dataset("pbcseq"),
        time="day",
        exit="futime",
        event="status",
        causes={2: "death", 1: "transplant"},
        age="age",
        unit="days",
        factors=factors or {"log_bili": "log(bili)", "albumin": "albumin"},
    )


def cell(forecast, table, scenario, label, column, time):
    """One number from one of a forecast's tables."""
    rows = forecast.table(table)
    chosen = (rows["scenario"] == scenario) & (rows.iloc[:, 2] == label) & (rows["time"] == time)
    return rows.loc[chosen, column].item()


def hidden_states(step, **changes):
    """Two factors with correlated errors and personal levels, and two causes."""
    still = 0 if step is None else 1
    fields = {
        "factors": ["a", "b"],
        "causes": {
            "heart": QuadraticHazard(0.01, [-1, 9], [[0.03, 0.003], [0.003, 0.004]], slope=0.05),
            "other": QuadraticHazard(0.015, [0.5, 8], [0.01, 0.003], slope=0.03),
        },
        "intercept": [-0.4, 2.5],
        "transition": [[still - 0.3, 0.02], [0.1, still - 0.25]],
        "age_effect": [0.005, 0.004],
        "age_transition": 0,
        "noise": [[0.3, 0.1], [0.1, 1.2]],
        "age": 50,
        "mean": [0, 10],
        "covariance": [[1, 0.3], [0.3, 4]],
        "measurement_error": [[0.3, 0.1], [0.1, 0.8]],
        "personal_levels": [[0.05, 0.01], [0.01, 0.1]],
        "level_slopes": [[0.15, 0], [0.05, 0.1]],
    }
    return ff.RiskDynamics(step=step, **fields | changes)
