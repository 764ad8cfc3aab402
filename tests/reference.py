"""A slow, plain second implementation of the survival models, sharing no formula with the package.

It takes a model, the printed parameters and a table, and integrates over frailty by brute force.
"""

from collections.abc import Mapping

import numpy as np
from scipy import integrate, interpolate, special, stats

import frailtyfit as ff

LOG_Z = np.linspace(-90, 12, 2041)


def _spline(knots, p, t):
    """The natural cubic spline with the slopes that the printed shapes describe."""
    x, shapes = np.log(knots), [p(f"shape[{k}]") for k in range(len(knots) - 1)]
    slope = interpolate.BSpline(
        np.r_[x[0], x[0], x, x[-1], x[-1]], [shapes[0], *shapes, shapes[-1]], 2
    )
    inside = np.clip(np.log(t), x[0], x[-1])
    outside = np.log(t) - inside
    log_h = shapes[0] * x[0] + slope.integrate(x[0], inside) + outside * slope(inside)
    cumulative = p("rate") * np.exp(log_h)
    return cumulative * slope(inside) / t, cumulative


def baseline(b, p, t):
    """The hazard and cumulative hazard that frailty multiplies, at one time."""
    if t == 0:
        return np.nan, 0.0
    if isinstance(b, ff.Exponential):
        return p("rate"), p("rate") * t
    if isinstance(b, ff.Weibull):
        return p("rate") * p("shape") * t ** (p("shape") - 1), p("rate") * t ** p("shape")
    if isinstance(b, ff.Gompertz | ff.GompertzMakeham):
        return p("rate") * np.exp(p("slope") * t), p("rate") * np.expm1(p("slope") * t) / p("slope")
    if isinstance(b, ff.Kannisto):
        top, now = b.plateau or 1.0, p("rate") * np.exp(p("slope") * t)
        return now / (1 + now / top), top / p("slope") * np.log((top + now) / (top + p("rate")))
    if isinstance(b, ff.WeibullGompertz):
        early, slope = baseline(ff.Weibull(), p, t), p("late_slope")
        late = p("late_rate") * np.array([np.exp(slope * t), np.expm1(slope * t) / slope])
        return early[0] + late[0], early[1] + late[1]
    if isinstance(b, ff.Piecewise):
        edges = np.array([0, *b.breaks, np.inf])
        rates = np.array([p(f"rate[{k}]") for k in range(len(edges) - 1)])
        return rates[np.sum(edges < t) - 1], rates @ np.clip(t - edges[:-1], 0, np.diff(edges))
    if isinstance(b, ff.Spline):
        return _spline(b.knots, p, t)
    if isinstance(b, ff.LogLogistic):
        odds = (t / p("scale")) ** p("shape")
        return p("shape") / t * odds / (1 + odds), np.log1p(odds)
    if isinstance(b, ff.GammaBaseline):
        a, x = p("shape"), t / p("scale")
        survival = special.gammaincc(a, x)
        return np.exp(a * np.log(x) - x - special.gammaln(a)) / (t * survival), -np.log(survival)
    z = (np.log(t) - p("mu")) / p("sigma")
    if isinstance(b, ff.GeneralizedGamma):
        q, a = p("Q"), p("Q") ** -2
        x = a * np.exp(q * z)
        survival = special.gammaincc(a, x) if q > 0 else special.gammainc(a, x)
        density = abs(q) * np.exp(a * np.log(x) - x - special.gammaln(a)) / (p("sigma") * t)
        return density / survival, -np.log(survival)
    survival = special.ndtr(-z)
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / (p("sigma") * t * survival), -np.log(survival)


def _stable_log_density(z, power):
    """Of the law with transform exp(-s^power), from Zolotarev's integral."""
    angle, weights = special.roots_sh_legendre(400)
    angle, rest = np.pi * angle[:, None], 1 - power
    a = (np.sin(power * angle) ** power * np.sin(rest * angle) ** rest / np.sin(angle)) ** (
        1 / rest
    )
    with np.errstate(all="ignore"):
        inner = special.logsumexp(np.log(a) - a * z ** (-power / rest), b=weights[:, None], axis=0)
    return np.log(power / rest) - np.log(z) / rest + inner


def frailty_points(law, p):
    """Values of frailty and their probabilities."""
    z, step = np.exp(LOG_Z), LOG_Z[1] - LOG_Z[0]
    if law is None:
        return np.ones(1), np.ones(1)
    if isinstance(law, ff.Discrete):
        count = law.points if isinstance(law.points, int) else len(law.points)
        return np.array([[p(f"{kind}[{k}]") for k in range(count)] for kind in ("point", "share")])
    if isinstance(law, ff.PositiveStable):
        return z, np.exp(_stable_log_density(z, 1 - p("tau"))) * z * step
    v = p("variance")
    if isinstance(law, ff.Gamma):
        density = stats.gamma(1 / v, scale=v).pdf(z)
    elif isinstance(law, ff.InverseGaussian):
        density = stats.invgauss(v, scale=1 / v).pdf(z)
    elif isinstance(law, ff.LogNormalFrailty):
        density = stats.lognorm(np.sqrt(np.log1p(v)), scale=(1 + v) ** -0.5).pdf(z)
    else:
        power = p("power")
        w = v / (1 - power)
        mass = 1 / abs(w * power)
        if power < 0:  # a Poisson number of gamma terms, and the rest at (or all but at) 0
            terms = np.arange(1, 30 + 3 * mass)[:, None]
            density = (
                stats.poisson(mass).pmf(terms) * stats.gamma(-power * terms, scale=w).pdf(z)
            ).sum(axis=0)
            return np.append(0, z), np.append(1 - density @ z * step, density * z * step)
        scale = w * mass ** (1 / power)
        density = np.exp(_stable_log_density(z / scale, power) - z / w + mass) / scale
    return z, density * z * step


class Reference:
    """A model with the `params` that a fit printed. Formulas must be sums of numeric columns."""

    def __init__(self, model, params=()):
        self.model, self.params = model, {**(model.coefficients or {}), **dict(params)}
        self.mixture = isinstance(model, ff.Mixture)
        parts = model.components if self.mixture else [model]
        self.parts = [x if isinstance(x, ff.Frailty) else ff.Frailty(x) for x in parts]
        self.points = [
            frailty_points(x.law, self._getter(x.law, j)) for j, x in enumerate(self.parts)
        ]

    def _getter(self, owner, j, *tags):
        def get(name):
            stem, _, own = name.rstrip("]").partition("[")
            given = getattr(owner, stem + "s" if own else stem, None)
            given = given[int(own)] if own and isinstance(given, tuple) else None if own else given
            if given is not None:
                return given
            indices = [
                str(x) for x in (j if self.mixture else None, *tags, own or None) if x is not None
            ]
            return self.params[f"{stem}[{','.join(indices)}]" if indices else stem]

        return get

    def _linear(self, formula, row, name):
        return (
            sum(self.params[name(x.strip())] * row[x.strip()] for x in formula.split("+"))
            if formula
            else 0
        )

    def shares(self, row):
        if not self.mixture:
            return np.ones(1)
        given = self.model.shares or [None] * len(self.parts)
        odds = np.array(
            [self.params[f"share[{j}]"] if x is None else x for j, x in enumerate(given)]
        )
        for j in range(len(odds) - 1):
            odds[j] *= np.exp(
                self._linear(self.model.share_formula, row, lambda x, j=j: f"share[{j}]:{x}")
            )
        return odds / odds.sum()

    def hazards(self, j, row, t):
        """By cause: the hazard and the cumulative hazard at each of group j's frailties."""
        causes, z, result = self.parts[j].baseline, self.points[j][0], {}
        for cause, b in causes.items() if isinstance(causes, Mapping) else [(None, causes)]:
            p = self._getter(b, j, cause, row.get("stratum"))
            ratio = np.exp(
                self._linear(self.model.formula, row, lambda x, c=cause: f"{x}[{c}]" if c else x)
            )
            h, cumulative = (x * ratio * z for x in baseline(b, p, t))
            if isinstance(b, ff.GompertzMakeham):
                h, cumulative = h + p("background"), cumulative + p("background") * t
            if (table := self.model.background) is not None:
                age = row[self.model.background_age] if self.model.background_age else 0
                h = h + table.hazard(age + t)
                cumulative = (
                    cumulative + table.cumulative_hazard(age + t) - table.cumulative_hazard(age)
                )
            result[cause] = h, cumulative
        return result

    def cumulative(self, j, row, t):
        return sum(x for _, x in self.hazards(j, row, t).values()) if t < np.inf else np.inf

    def survival(self, row, t, ratio=1.0):
        alive = [
            w @ np.exp(-ratio * self.cumulative(j, row, t)) for j, (_, w) in enumerate(self.points)
        ]
        return self.shares(row) @ alive

    def _unit(self, rows):
        seen, required = [], []
        for j, (z, weights) in enumerate(self.points):
            chance, entered = np.ones(len(z)), np.ones(len(z))
            for row in rows:
                opened = self.cumulative(j, row, row.get("start", 0))
                part = np.exp(opened - self.cumulative(j, row, row["lower"]))
                if row["lower"] == row["upper"]:
                    hazards = self.hazards(j, row, row["lower"])
                    part = (
                        part
                        * hazards.get(row.get("cause") if None not in hazards else None, [0])[0]
                    )
                elif row["upper"] < np.inf:
                    part = -part * np.expm1(
                        self.cumulative(j, row, row["lower"])
                        - self.cumulative(j, row, row["upper"])
                    )
                chance, entered = (
                    chance * part,
                    entered * np.exp(-self.cumulative(j, row, row.get("entry", 0))),
                )
            # Mass above the grid (a stable law's) meets a chance of 0, or of 1 if nothing happened.
            beyond = 1 - weights.sum() if isinstance(self.parts[j].law, ff.PositiveStable) else 0
            seen.append(weights @ chance + beyond * chance[-1])
            required.append(weights @ entered + beyond * entered[-1])
        return np.log(self.shares(rows[0]) @ seen / (self.shares(rows[0]) @ required))

    def log_likelihood(self, table):
        """For columns lower and upper, and any of entry, start, cluster, stratum, cause, weight."""
        units = table.groupby("cluster") if "cluster" in table else table.groupby(level=0)
        records = [rows.to_dict("records") for _, rows in units]
        return sum(rows[0].get("weight", 1) * self._unit(rows) for rows in records)

    def life_years(self, row, horizon, ratio=1.0):
        return integrate.quad(
            lambda t: self.survival(row, t, ratio), 0, horizon, epsabs=0, epsrel=1e-7, limit=200
        )[0]
