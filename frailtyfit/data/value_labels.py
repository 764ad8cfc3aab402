"""The value labels of Stata and SPSS files, and the codes behind them.

A labelled column holds its labels. The table's ``attrs["value_labels"]`` keeps each label's codes.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from frailtyfit.core.errors import InputError
from frailtyfit.data.dtypes import plain_values
from frailtyfit.data.spelling import label, read_number


def apply_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Labels as ordered categories, unless they cover only some codes, like 99 = unknown."""
    behind: dict[str, dict[str, list[str]]] = {}
    for name, given in labels.items():
        texts = {code: given[code] for code in sorted(given) if str(given[code]).strip()}
        codes = plain_values(table[name])
        values = codes.astype(object).map(lambda code, known=texts: known.get(code, code))
        order = list(dict.fromkeys(texts.values()))
        if values.dropna().isin(order).all():
            table[name] = pd.Categorical(values, categories=order, ordered=True)
        else:
            table[name] = values.infer_objects()
        for code in codes.dropna().unique().tolist():
            if code in texts:
                behind.setdefault(name, {}).setdefault(label(texts[code]), []).append(label(code))
    if behind:
        table.attrs["value_labels"] = behind
    return table


def codes_behind(table: pd.DataFrame, name: Any) -> dict[str, list[str]]:
    """The codes of each of a column's labels, as text. Empty if it has no value labels."""
    return table.attrs.get("value_labels", {}).get(name, {})


def by_label(table: pd.DataFrame, name: Any, values: list[Any]) -> list[Any]:
    """Values that a user gave for a column, with each code replaced by its label."""
    behind = codes_behind(table, name)
    if not behind:
        return values
    given = [label(value) for value in values]
    numbers = [read_number(text, ".") for text in given]
    given = [text if x is None else label(x) for text, x in zip(given, numbers, strict=True)]
    replaced = []
    for value, code in zip(values, given, strict=True):
        text = next((text for text, codes in behind.items() if code in codes), None)
        if text is None or code in behind:
            replaced.append(value)
        elif set(behind[text]) <= set(given):
            replaced.append(text)
        else:
            raise InputError(
                f"In column {name!r}, the codes {' and '.join(sorted(behind[text]))} share the "
                f"label {text!r}. Name them all, or give each a label of its own."
            )
    return replaced
