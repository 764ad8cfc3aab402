"""The built wheel, installed away from the checkout, runs the README's first examples."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
# Both examples run in one process, which then imports the libraries only once. The command is the
# script that pip wrote, and -P keeps the working folder off the path.
RUNNER = """
import runpy, sys, warnings
from pathlib import Path

installed, sys.argv = Path(sys.argv[1]), sys.argv[2:]
try:
    runpy.run_path(sys.argv[0], run_name="__main__")
except SystemExit as end:
    assert not end.code, end.code
print("END OF COMMAND")

import frailtyfit

warnings.simplefilter("error", frailtyfit.ConvergenceWarning)
runpy.run_path("example.py", run_name="__main__")
ours = [x for name, x in sys.modules.items() if name.partition(".")[0] == "frailtyfit"]
assert all(Path(module.__file__).is_relative_to(installed) for module in ours)
"""


def run(*words, folder, **variables):
    environment = os.environ | {"PYTHONPATH": "", "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, "-P", *map(str, words)],
        cwd=folder,
        env=environment | variables,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(os.name == "nt", reason="pip writes the command as an .exe there")
def test_the_installed_wheel_runs_the_first_examples(tmp_path):
    run("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, folder=ROOT)
    (wheel,) = tmp_path.glob("frailtyfit-*.whl")
    installed = tmp_path / "installed"
    offline = ["--no-deps", "--no-index", "--no-compile", "--disable-pip-version-check"]
    run("-m", "pip", "install", *offline, "--target", installed, wheel, folder=tmp_path)

    command = re.search(r"^frailtyfit .*", README.replace("\\\n", " "), re.MULTILINE)[0]
    name, *words = shlex.split(command)
    block = re.search(r"^```python\n(.*?)^```", README, re.DOTALL | re.MULTILINE)[1]
    (tmp_path / "example.py").write_text(block, encoding="utf-8")
    arguments = installed, installed / "bin" / name, *words
    shown = run("-c", RUNNER, *arguments, folder=tmp_path, PYTHONPATH=str(installed))

    from_command, from_python = shown.split("END OF COMMAND")
    gain = re.search(r"(\d+) [\w -]*days.*95% interval", README)[1]  # as the README quotes it
    assert f"{gain} days" in from_command
    assert "traditional" in from_python.lower()
    report = tmp_path / words[words.index("--report") + 1]
    assert "</html>" in report.read_text(encoding="utf-8")
