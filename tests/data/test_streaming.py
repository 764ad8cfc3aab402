"""The reader of large, clean files must agree with the general one, or leave the file to it."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.data import streaming
from frailtyfit.data.delimited import LARGE, read_delimited
from frailtyfit.data.faults import report_notes

RNG, ROWS = np.random.default_rng(0), 6500
TABLE = pd.DataFrame(
    {
        "name": [f"P{i}" for i in range(ROWS)],
        "id": range(ROWS),
        "time": RNG.exponential(20, ROWS),
        "x": np.where(RNG.random(ROWS) < 0.1, np.nan, RNG.normal(0, 30, ROWS).round(2)),
        "site": RNG.choice(["Malmö", "a, b", "NA", " padded "], ROWS),
        "adult": RNG.random(ROWS) < 0.5,
        "cause": [""] * (ROWS - 2) + ["heart", ""],
    }
)
TEXT = TABLE.to_csv(index=False)
HEAD, BODY = TEXT.split("\n", 1)
SHORT = TABLE.assign(time=1 + TABLE["time"], x=1).to_csv(index=False, sep=";", float_format="%.3f")


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK", 30_000)


def ending(**cells):
    row = {"name": "Z", "id": "9999", "time": "1.5", "x": "2", "site": "a", "adult": "True"}
    return TEXT + ",".join((row | cells).values()) + ",\n"


CLEAN = {
    "plain": TEXT,
    "windows": "\ufeff" + TEXT.replace("\n", "\r\n"),
    "title": "A study\n\n" + TEXT.rstrip(),
    "as R writes": TABLE.to_csv(na_rep="NA", quoting=2),
    "fixed decimals": TABLE.to_csv(index=False, float_format="%.4f", sep="\t"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "padded identifiers": TABLE.assign(id=[f"{i:06}" for i in range(ROWS)]).to_csv(index=False),
    "long identifiers": TABLE.assign(id=10**17 + TABLE["id"]).to_csv(index=False),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "stray word": ending(x="<0.1"),
    "hexadecimal": ending(id="0x10"),
}
UNCLEAN = {
    "padded twin": ending(id="007"),
    "dotted twin": ending(time="1.50") + "Y,1,1.5,1,a,True,\n",
    "lettered twin": ending(id="1E2") + "Y,10E1,1.5,1,a,True,\n",
    "late long identifier": ending(id="12345678901234567"),
    "thousands": ending(time='"1,234.5"'),
    "dash": ending(x="-"),
    "total": ending(name="Total", site="", adult=""),
    "note": TEXT + "Source: the registry,,,,,,\n",
    "units": f"{HEAD}\n,,(days),,,,\n{BODY}",
    "repeated header": TEXT + TEXT,
    "empty row": TEXT + ",,,,,,\n" + BODY,
    "ragged": TEXT + "Z,1\n",
    "long row": TEXT + "Z,1,2,3,a,True,b,c\n",
    "open quote": ending(site='"a') + BODY,
    "two lines in a cell": ending(site='"a\nb"'),
    "NUL": ending(site="a\x00b"),
    "doubtful mark": SHORT,
    "legacy": TEXT.encode("cp1252"),
}


def outcome(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ff.DataWarning)
        try:
            return read(), [str(x.message) for x in caught if x.category is ff.DataWarning]
        except ff.InputError as error:
            return None, str(error).removeprefix("Cannot read the file. ")


def read_generally(content):
    table = read_delimited(content, None, None, None, None)
    report_notes(table)
    return table


@pytest.mark.parametrize("case", CLEAN | UNCLEAN)
def test_a_large_file_gives_what_the_general_reader_gives(case):
    content = (CLEAN | UNCLEAN)[case]
    content = content.encode() if isinstance(content, str) else content
    assert len(content) > LARGE
    streamed = streaming.read_clean(io.BytesIO(content), None, None, None, None)
    assert (streamed is not None) == (case in CLEAN)
    table, said = outcome(lambda: ff.read_table(io.BytesIO(content)))
    expected, expected_said = outcome(lambda: read_generally(content))
    assert said == expected_said
    if expected is not None:
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
        assert table.attrs == expected.attrs


def test_a_file_on_disk_is_read_exactly_and_can_be_changed(tmp_path):
    (tmp_path / "large.csv").write_text(TEXT, encoding="utf-8")
    table, numbers = ff.read_table(tmp_path / "large.csv"), ["id", "time", "x", "name", "adult"]
    pd.testing.assert_frame_equal(table[numbers], TABLE[numbers], check_exact=True)
    table.loc[0, "time"] = 1.0
    assert table["time"][0] == 1
