"""The library's messages name Python arguments. These are the same in flags, or in TOML keys."""

import re
from collections.abc import Mapping

_ARGUMENT = re.compile(
    r"""(?<![\w('"`.-])([a-z_]+)=("[^"]*"|True|False|-?\d+(?:\.\d+)?|\.\.\.|(?<=target=)table)?(?!=)"""
)
_BARE = re.compile(
    r"""(?<![\w'"`-])(target_accept|from_age|event_value|share_formula)\b(?!['"=])"""
)
_EITHER = {
    "in summary()": "in the table of estimates",
    "with sensitivity()": "by refitting",
    " to the Cohort": " as options",
    "Cohort(..., cause=...)": "cause=",
    " fit()": " maximum likelihood",
}
_FLAGS = {
    "the result of fit() or sample()": "a fit saved by `frailtyfit fit --save`",
    "Frailty(Cox(), Discrete(2))": "--baseline cox --frailty discrete",
    "sample()": "--bayes",
    ".window()": "--window",
    "a HazardRatio": "--hazard-ratio",
    "more draws and tune": "more --draws and --tune",
    **{f"{x}()": f"--baseline {x.lower()}" for x in ("Piecewise", "Spline", "Cox")},
}
_KEYS = {
    "pass the result of fit() or sample()": "add a [data] table to fit it to",
    "sample()": 'the "bayes" method',
    ".window()": "a Window",
    "=True": "=true",
    "=False": "=false",
}


class Terms:
    """Rewrites messages.

    Args:
        flags: For each argument, its flag and any opposite flag. None means a model file.
    """

    def __init__(self, flags: Mapping[str, tuple[str, ...]] | None = None) -> None:
        self.flags = flags

    def _flag(self, match: re.Match[str]) -> str:
        name, value = match[1], match[2] if match.re is _ARGUMENT else None
        if not (flags := (self.flags or {}).get(name)):
            return match[0]
        if value in ("True", "False"):
            return flags[0] if value == "True" else flags[-1]
        if value in (None, "...", "table"):
            return flags[0]
        word = value.strip('"')
        return f"{flags[0]} {word if word.isalnum() else value}"

    def __call__(self, message: str) -> str:
        for python, ours in ((_KEYS if self.flags is None else _FLAGS) | _EITHER).items():
            message = message.replace(python, ours)
        return _BARE.sub(self._flag, _ARGUMENT.sub(self._flag, message))
