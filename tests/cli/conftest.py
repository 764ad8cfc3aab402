import json

import pytest
from click.testing import CliRunner

from frailtyfit.cli import main


def _refuse(token):
    raise AssertionError(f"{token} is not JSON")


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("frailtyfit.report.html.DPI", 50)  # small figures are quicker to write

    def run(text, *more, status=0):
        result = CliRunner().invoke(main, [*text.split(), *map(str, more)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        if "--json" in text and result.stdout:
            result.json = json.loads(result.stdout, parse_constant=_refuse)
        return result

    return run
