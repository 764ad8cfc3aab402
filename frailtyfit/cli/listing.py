"""``frailtyfit list``."""

import pandas as pd

import frailtyfit as ff
from frailtyfit.cli import model_file
from frailtyfit.cli.console import Console
from frailtyfit.cli.outputs import to_json
from frailtyfit.core.errors import unknown
from frailtyfit.report import terminal


def main(console: Console, analysis: str | None = None, *, json: bool = False) -> None:
    paths = model_file.analyses()
    if analysis is not None:
        if analysis not in paths:
            raise unknown("bundled analysis", analysis, paths)
        text = paths[analysis].read_text(encoding="utf-8").rstrip()
        console.print(to_json(model_file.read(paths[analysis]).settings) if json else text)
        return
    titles = {name: model_file.read(x).settings.get("title", "") for name, x in paths.items()}
    if json:
        console.print(to_json({"analyses": titles, "datasets": ff.dataset_names()}))
        return
    tables = [
        pd.DataFrame(titles.items(), columns=["Analyses", "frailtyfit run NAME"]),
        pd.DataFrame(ff.dataset_names().items(), columns=["Data sets", "frailtyfit fit NAME ..."]),
    ]
    console.print("\n\n".join(map(terminal.table, tables)))
