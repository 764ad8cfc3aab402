"""OpenDocument and old Excel workbooks, and SAS data sets."""

import datetime
import gzip
import io
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlwt

import frailtyfit as ff
from frailtyfit.data.workbooks import sheet_cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAS = Path(__file__).parents[1] / "fixtures" / "files" / "adtte.sas7bdat.gz"
SPREADSHEET = "application/vnd.oasis.opendocument.spreadsheet"
ROWS = [
    ["Trial 7"],
    [],
    ["entered", "left", "died", "dose", "arm"],
    [datetime.date(2020, 1, 1), datetime.date(2020, 1, 11), True, 0.5, "low dose"],
    [datetime.date(2020, 2, 1), datetime.date(2020, 3, 1), False, "", "low\xa0dose "],
    [datetime.date(2020, 3, 1), datetime.date(2020, 3, 6), True, 2, "none"],
]
# How LibreOffice, OpenOffice and programs that cannot calculate write a formula with no result.
FAILED = [
    '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value="" '
    'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>',
    '<table:table-cell table:formula="of:=IF([.A1]>0;SQRT(-1))" office:value-type="float" '
    'office:value="0"><text:p>Err:502</text:p></table:table-cell>',
    '<table:table-cell table:formula="of:=1+1"/>',
]


def ods_cell(value):
    if isinstance(value, bool):
        kind = f'"boolean" office:boolean-value="{str(value).lower()}"'
    elif isinstance(value, datetime.date):
        kind = f'"date" office:date-value="{value}"'
    elif not isinstance(value, str):
        kind = f'"float" office:value="{value}"'
    elif value.startswith("<") or not value:
        return value or "<table:table-cell/>"
    else:
        kind = '"string"'
    return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"


def ods(sheets):
    rest = '<table:table-cell table:number-columns-repeated="1000"/></table:table-row>'
    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(f"<table:table-row>{''.join(map(ods_cell, row))}{rest}" for row in rows)
        + f'<table:table-row table:number-rows-repeated="1048000">{rest}</table:table>'
        for name, rows in sheets.items()
    )
    spaces = " ".join(f'xmlns:{x}="urn:{x}"' for x in ("office", "table", "text", "calcext"))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", SPREADSHEET)
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


def xls(sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    dated = xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for name, rows in sheets.items():
        page = book.add_sheet(name)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value == "#DIV/0!":
                    page.row(i).set_cell_error(j, value)
                else:
                    page.write(i, j, value, *[dated] * isinstance(value, datetime.date))
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("write", [ods, xls])
def test_dates_truth_values_gaps_and_a_title(write):
    content = write({"empty": [], "data": ROWS})
    roles = {"time": "left", "entry": "entered", "event": "died", "time_unit": "days"}
    cohort = ff.Cohort(io.BytesIO(content), **roles, strata="arm")
    assert cohort.lower.tolist() == [10, 29, 5]
    assert cohort.event.tolist() == [True, False, True]
    assert cohort.strata_labels == ("low dose", "none")
    assert cohort.table["dose"].fillna(-1).tolist() == [0.5, -1, 2]
    assert sheet_cells(content, "data")["data"][3][0] == datetime.datetime(2020, 1, 1)


@pytest.mark.parametrize("write", [ods, xls])
def test_several_sheets_are_listed(write):
    content = write({"men": [["a", "b"], [1, 2]], "women": [["a", "b"], [3, 4]]})
    with pytest.raises(ff.InputError, match="'men', 'women'.*sheet="):
        ff.read_table(io.BytesIO(content))
    assert ff.read_table(io.BytesIO(content), sheet="Women")["a"].tolist() == [3]


@pytest.mark.parametrize(("write", "cell"), [*((ods, x) for x in FAILED), (xls, "#DIV/0!")])
def test_a_failed_formula_is_neither_empty_nor_zero(write, cell):
    content = write({"data": [["lower", "upper", "x"], [1, 2, 7], [2, cell, 8], [3, 4, 9]]})
    assert ff.Cohort(io.BytesIO(content), time="x").lower.tolist() == [7, 8, 9]
    with pytest.raises(ff.InputError, match="'upper'.*without a result in row 2 "):
        ff.Cohort.from_intervals(io.BytesIO(content), lower="lower", upper="upper")


def test_a_formula_gives_its_result_even_if_that_is_empty():
    two = 'office:value-type="float" office:value="2"><text:p>2</text:p>'
    results = [
        f'<table:table-cell table:formula="of:=x" {x}</table:table-cell>'
        for x in (two, "><text:p/>")
    ]
    table = ff.read_table(io.BytesIO(ods({"data": [["a", "b", "c"], [*results, 3]]})))
    assert table.fillna(-1).to_numpy().tolist() == [[2, -1, 3]]


@pytest.mark.parametrize(("write", "module"), [(ods, "python_calamine"), (xls, "xlrd")])
def test_a_missing_library_names_the_extra(monkeypatch, write, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ff.InputError, match=r"frailtyfit\[formats\]"):
        ff.read_table(io.BytesIO(write({"data": ROWS})))


def test_a_sas_data_set_with_an_impossible_date_in_an_unused_column():
    roles = {"entry": "STARTDT", "event": "CNSR", "event_value": 0, "time_unit": "days"}
    for source in (SAS, io.BytesIO(gzip.decompress(SAS.read_bytes()))):
        cohort = ff.Cohort(source, time="ADT", **roles, where={"PARAMCD": "OS"})
        assert cohort.lower.tolist() == [10, 29, 5]
        assert cohort.event.tolist() == [True, False, True]
    assert cohort.table["AGE"].fillna(-1).tolist() == [61.5, -1, 58]
    assert cohort.table["SITE"].tolist() == ["Zürich", "Bern", ""]
    assert cohort.table["VALIDTO"][0] == pd.Timestamp("9999-12-31")
    with pytest.raises(ff.InputError, match="'BROKEN' cannot be read"):
        ff.Cohort(SAS, time="BROKEN", **roles, where={"PARAMCD": "OS"})
