"""A published table's options on the command line and in model files."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import frailtyfit as ff
from frailtyfit.cli import commands, sources
from frailtyfit.cli.analyses.life_table import TableSource
from frailtyfit.data import graduation, life_table, published
from tests.data.published.made_up import registry_export, truth, write_book


def recommended():
    """Every ``option=`` in a message of the modules that read life tables."""
    files = [*Path(published.__file__).parent.glob("*.py")]
    found = set()
    for file in [*files, *(Path(inspect.getfile(x)) for x in (graduation, life_table))]:
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                found.update(re.findall(r" ([a-z_]+)=", str(node.value)))
    return found - {"widths", "causes"}  # the constructors' own, which `read` never passes on


def test_every_option_that_an_error_recommends_is_everywhere():
    options = set(sources.keywords(ff.LifeTable.read))
    assert {"per", "issue_age", "sheet", "columns"} <= recommended() <= options
    assert options <= TableSource.model_fields.keys()
    assert options <= {x.name for x in commands.assess.params}
    for command in (commands.fit, commands.forecast, commands.assess):
        assert {f"background_{name}" for name in options} <= {x.name for x in command.params}


@pytest.fixture
def book(tmp_path):
    rows = [["Age", "A", "B"]]
    rows += [[x, 1000 * truth()["qx"][x], 1000 * truth("male")["qx"][x]] for x in range(101)]
    return write_book(tmp_path / "t.xlsx", {"North": rows, "South": rows})


def life_years(result):
    return next(x["life_years"] for x in result.json["summary"] if x["scenario"] == "baseline")


def test_following_the_errors_reads_the_table(command, book):
    typed = "assess t.xlsx --variance 0"
    for advice, more in [
        ("Choose one with --sheet", " --sheet South"),
        ("--columns probability=B", " --columns probability=B"),
        ("--per 1000", " --per 1000"),
    ]:
        assert advice in command(typed, status=2).stderr
        typed += more
    assert life_years(command(typed + " --json")) == pytest.approx(truth("male")["ex"][0], abs=0.04)


def test_a_background_takes_the_same_options(command, book):
    model = '[model]\ntype = "Frailty"\nlaw = "none"\n'
    model += 'baseline = { type = "Exponential", rate = 1e-9 }\n'
    Path("plain.toml").write_text(model)
    table = 'file = "t.xlsx", sheet = "South", per = 1000, columns = { probability = "B" }'
    Path("m.toml").write_text(f"{model}background = {{ {table} }}\n")
    typed = "assess plain.toml --json --background t.xlsx --background-rule add --horizon 125"
    assert "--background-columns probability=B" in command(typed, status=2).stderr
    typed += " --background-sheet South --background-columns probability=B --background-per 1000"
    for result in (command(typed), command("assess m.toml --json")):
        assert life_years(result) == pytest.approx(truth("male")["ex"][0], abs=0.04)


def test_a_table_with_no_open_age_needs_a_horizon(command, tmp_path):
    table = ff.LifeTable.read(
        registry_export(tmp_path / "w.txt"), year=2019, sex="f", last_expectancy=1
    )
    typed = "assess w.txt --year 2019 --sex female --variance 0.2 --hazard-ratio 0.8"
    assert re.search("--last-expectancy.*--horizon 85", command(typed, status=2).stderr)
    result = command(typed + " --horizon 85 --json")
    assert life_years(result) == pytest.approx(table.life_expectancy() - table.survival(85))
