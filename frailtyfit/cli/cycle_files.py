"""``--export-cycles``: survival by cycle in every draw, as a CSV file or a workbook."""

from pathlib import Path
from typing import Any

from frailtyfit.cli.outputs import write_csv
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.files import replacing
from frailtyfit.data.dates import unit_name
from frailtyfit.projection.forecast import Forecast


class CycleFile:
    """What ``--export-cycles`` and ``--cycle`` ask for. They are removed from `given`."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.path: str | None = given.pop("export_cycles", None)
        if "cycle" in given and self.path is None:
            raise InputError("--cycle goes with --export-cycles.")
        if self.path is not None and "cycle" not in given:
            raise InputError("--export-cycles needs the length of a cycle, as in --cycle month.")
        text = given.pop("cycle", "1").strip()
        amount = text.rstrip("abcdefghijklmnopqrstuvwxyz")
        try:
            self.per = unit_name(text[len(amount) :] or None)
            self.length = number("--cycle", float(amount.strip() or 1), 0, strict=True)
        except ValueError:
            raise InputError(
                f"--cycle takes a time on the clock, or one such as month or 3weeks; not {text!r}."
            ) from None

    def write(self, forecast: Forecast, path: str) -> None:
        table = forecast.cycles(self.length, per=self.per, wide=True)
        if Path(path).suffix.lower() != ".xlsx":
            write_csv(path, table)
            return
        with replacing(path) as partial, partial.open("wb") as file:
            table.to_excel(file, sheet_name="survival", index=False, engine="openpyxl")
