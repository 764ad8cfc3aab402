"""A prior distribution, described without importing PyMC."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from frailtyfit.core.description import Description, FrozenMap
from frailtyfit.core.errors import InputError, number, unknown

FAMILIES = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Uniform": ("lower", "upper"),
}


@dataclass(frozen=True, repr=False, init=False)
class Prior(Description):
    """A prior distribution for `sample`, with PyMC's name and arguments.

    Wherever a prior is expected, text such as ``"LogNormal(0, 1)"`` serves too.

    Args:
        family: One of ``Beta(alpha, beta)``, ``Cauchy(alpha, beta)``, ``Exponential(lam)``,
            ``Gamma(alpha, beta)``, ``HalfCauchy(beta)``, ``HalfNormal(sigma)``,
            ``InverseGamma(alpha, beta)``, ``LogNormal(mu, sigma)``, ``Normal(mu, sigma)``,
            ``StudentT(nu, mu, sigma)`` and ``Uniform(lower, upper)``, by its name alone. The
            gamma's `beta` is a rate.
        *ordered: The family's arguments, in that order.
        **named: Its arguments by name. Each must be given once, in one way or the other.

    Example:
        >>> import frailtyfit as ff
        >>> ff.Prior("Gamma", 2, beta=1)
        Gamma(alpha=2, beta=1)
    """

    family: str
    arguments: Mapping[str, float]

    def __init__(self, family: str, *ordered: float, **named: float) -> None:
        if family not in FAMILIES:
            raise unknown("prior family", family, FAMILIES)
        names = FAMILIES[family]
        given = dict(zip(names, ordered, strict=False)) | named
        if set(given) != set(names) or len(ordered) + len(named) != len(names):
            raise InputError(f"A {family} prior takes {', '.join(names)}, once each.")
        free = {"mu", "lower", "upper"} | ({"alpha"} if family == "Cauchy" else set())
        checked = {
            name: number(name, given[name])
            if name in free
            else number(name, given[name], 0, strict=True)
            for name in names
        }
        if family == "Uniform" and checked["lower"] >= checked["upper"]:
            raise InputError("A Uniform prior needs lower below upper.")
        self._set(family=family, arguments=FrozenMap(checked))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.4g}" for name, value in self.arguments.items())
        return f"{self.family}({arguments})"

    @classmethod
    def parse(cls, text: str) -> "Prior":
        """Read a prior from text.

        Args:
            text: The family and its arguments, such as ``"Gamma(2, beta=1)"``.

        Returns:
            The `Prior`.
        """
        call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
        parts = [part.rpartition("=") for part in call[2].split(",")] if call else []
        try:
            ordered = [float(value) for name, _, value in parts if not name]
            named = {name.strip(): float(value) for name, _, value in parts if name}
        except ValueError:
            call = None
        if call is None:
            raise InputError(f"Cannot read the prior {text!r}. Write it like 'LogNormal(0, 1)'.")
        return cls(call[1], *ordered, **named)
