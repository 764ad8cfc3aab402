"""The reference answers for one lifetime and for dependent ones, beside the default call's.

Run ``python -m benchmarks.peer_answers FOLDER``, where the folder holds ``answers.json`` and
``data/``. The exit status is 1 if any case disagrees.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import frailtyfit as ff

BASELINES = {
    "exponential": ff.Exponential(),
    "weibull": ff.Weibull(),
    "gompertz": ff.Gompertz(),
    "loglogistic": ff.LogLogistic(),
    "lognormal": ff.LogNormal(),
    "breslow": ff.Cox(),
    "efron": ff.Cox(ties="efron"),
}
LAWS = {
    "none": None,
    "gamma": ff.Gamma(),
    "inverse_gaussian": ff.InverseGaussian(),
    "positive_stable": ff.PositiveStable(),
    "lognormal": ff.LogNormalFrailty(centre="median"),
}
NAMES = {"rate": "lambda", "shape": "rho", "slope": "b", "variance": "theta", "tau": "nu"}
NAMES |= {"variance[outer]": "var_outer", "variance[inner]": "var_inner", "heritability": "h2"}
NAMES |= {"correlation": "corr", "correlation[1]": "corr_mz", "correlation[0]": "corr_dz"}
TOLERANCES = {"log-likelihood": 1e-4, "estimate, in SEs": 0.01, "standard error": 0.02}
DEPENDENT = ("joint_frailty", "correlated", "nested")
KINDS = ("parametric", "cure", "semiparametric", *DEPENDENT)
NOT_COMPARED = {"shape_covariates", "variance_covariates"}  # settings that `fit_case` does not read
PARTS = {"event]": "rec_", "death]": "death_"}  # of a joint model, and the peer's prefixes


def _joint_fit(case: dict[str, Any], table: pd.DataFrame) -> ff.Fit:
    roles = {role: case[role] for role in ("start", "event", "terminal", "cluster")}
    baseline, formula = BASELINES[case["baseline"]], " + ".join(case["covariates"])
    settings = {"clock": case["clock"], **case.get("fixed", {})}
    model = ff.JointFrailty(baseline, baseline, LAWS[case["frailty"]], formula, **settings)
    return ff.fit(model, ff.Cohort(table, time=case["stop"], **roles))


def _members_fit(case: dict[str, Any], table: pd.DataFrame) -> ff.Fit:
    if case["kind"] == "nested":
        level = LAWS[case["frailty"]]
        law, cluster = ff.Nested(level, level), [case["outer"], case["inner"]]
    else:
        structure = {"structure": "AE"} if case["structure"] == "AE" else {}
        law, cluster = ff.CorrelatedGamma(by=case["zygosity"], **structure), case["cluster"]
    roles = {role: case.get(role) for role in ("time", "event", "start")}
    model = ff.Frailty(BASELINES[case["baseline"]], law, " + ".join(case["covariates"]) or None)
    return ff.fit(model, ff.Cohort(table, cluster=cluster, **roles))


def _is_compared(case: dict[str, Any]) -> bool:
    """Dependent lifetimes take no Cox baseline."""
    if case["kind"] not in KINDS or case["baseline"] not in BASELINES or NOT_COMPARED & case.keys():
        return False
    return case["kind"] not in DEPENDENT or not isinstance(BASELINES[case["baseline"]], ff.Cox)


def fit_case(case: dict[str, Any], table: pd.DataFrame) -> Any:
    if case["kind"] == "joint_frailty":
        return _joint_fit(case, table)
    if case["kind"] in DEPENDENT:
        return _members_fit(case, table)
    if case.get("lower"):
        cohort = ff.Cohort.from_intervals(table, lower=case["lower"], upper=case["upper"])
    else:
        opening = "start" if case.get("truncation") == "at_risk_only" else "entry"
        roles = {opening: case.get("entry"), "cluster": case.get("cluster")}
        cohort = ff.Cohort(table, time=case["time"], event=case["event"], **roles)
    baseline, formula = BASELINES[case["baseline"]], " + ".join(case["covariates"]) or None
    model = ff.Frailty(baseline, LAWS[case["frailty"]], formula)
    if case["kind"] == "cure":
        shares = " + ".join(case["cure_covariates"]) or None
        model = ff.Mixture(
            [ff.Exponential(rate=0), baseline], formula=formula, share_formula=shares
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        return ff.fit(model, cohort)


def _converted(case: dict[str, Any], params: pd.Series) -> pd.Series:
    """Our parameters under the peers' names and on their scales."""
    uncured = "[1]" if case["kind"] == "cure" else ""
    p = {name.replace("share[0]:", "cure_").removesuffix(uncured): x for name, x in params.items()}
    if "share[0]" in p:
        p["cure_logit"] = special.logit(p["share[0]"])
    if case["baseline"] == "gompertz":
        p["a"] = p["rate"]
    if case["baseline"] == "loglogistic":
        p |= {"alpha": -p["shape"] * np.log(p["scale"]), "kappa": p["shape"]}
    if case["frailty"] == "lognormal" and case["kind"] == "nested":
        p |= {name: np.log1p(x) for name, x in p.items() if name.startswith("variance")}
    elif case["frailty"] == "lognormal":
        p["sigma2"] = np.log1p(p["variance"])
    for name in list(p) if case["kind"] == "joint_frailty" else ():
        stem, _, part = name.partition("[")
        p[PARTS.get(part, "") + NAMES.get(stem, stem)] = p[name]
    return pd.Series({NAMES.get(name, name): x for name, x in p.items()})


def target(case: dict[str, Any]) -> dict[str, Any]:
    """What to match: the peer where it is right, and otherwise the separate check."""
    check = case["check"] or {}
    if case["kind"] in DEPENDENT:
        return check
    if case["status"] == "laplace_approximation":
        return check["quadrature"]
    if case["status"] != "exact" and "estimates" in check:
        return check
    # coxph's standard errors treat the variance as known, so they answer another question.
    reliable = case.get("se_reliable", True) and "coxph" not in case["peer"]
    return {key: case[key] for key in ("loglik", "estimates")} | {
        "se": case["se"] if reliable else check.get("se")
    }


def gaps(case: dict[str, Any], wanted: dict[str, Any], result: Any) -> dict[str, float]:
    """The worst disagreements, in the order of TOLERANCES."""
    params, steps = result.params, np.diag(1e-6 * result.se.fillna(0))
    ours = _converted(case, params)
    slopes = (
        np.array([_converted(case, params + h) - _converted(case, params - h) for h in steps])
        / 2e-6
    )
    correlation = np.nan_to_num(result.cov.to_numpy() / np.outer(result.se, result.se))
    errors = pd.Series(np.sqrt(np.diag(slopes.T @ correlation @ slopes)), ours.index)
    names = [name for name in wanted["estimates"] if errors[name] > 0]
    theirs = {name: x for name, x in (wanted.get("se") or {}).items() if x and name in names}
    found = (
        abs(result.log_likelihood - wanted["loglik"]) if result.converged else np.inf,
        max(abs(ours[name] - wanted["estimates"][name]) / errors[name] for name in names),
        max((abs(errors[name] / x - 1) for name, x in theirs.items()), default=0.0),
    )
    return dict(zip(TOLERANCES, found, strict=True))


def measure(folder: Path) -> pd.DataFrame:
    rows = []
    for case in json.loads((folder / "answers.json").read_text()):
        if not _is_compared(case):
            continue
        result = fit_case(case, pd.read_csv(folder / "data" / case["data"]))
        found = gaps(case, target(case), result)
        agrees = all(found[name] < limit for name, limit in TOLERANCES.items())
        if case["status"] == "peer_not_at_optimum" and "estimates" not in case["check"]:
            agrees = (
                0 < result.log_likelihood - case["loglik"] < 5e-3
                and found["estimate, in SEs"] < 0.01
            )
        if not agrees:
            print(case["id"], found, file=sys.stderr)
        rows.append(
            {"Peer's answer": case["status"].replace("_", " "), "Cases": 1, "Agree": int(agrees)}
            | found
        )
    worst = dict.fromkeys(TOLERANCES, lambda x: f"{x.max():.0e}")
    table = (
        pd.DataFrame(rows).groupby("Peer's answer").agg({"Cases": "sum", "Agree": "sum"} | worst)
    )
    return table.rename(columns={name: f"Worst gap: {name}" for name in TOLERANCES}).reset_index()


if __name__ == "__main__":
    summary = measure(Path(sys.argv[1]))
    print(summary.to_string(index=False))
    sys.exit(int((summary["Agree"] < summary["Cases"]).any()))
