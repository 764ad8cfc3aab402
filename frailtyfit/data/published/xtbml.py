"""The Society of Actuaries' XTbML files, as the grid that the same table has when it is a CSV."""

import re
from xml.etree import ElementTree

from frailtyfit.core.errors import InputError


def is_xtbml(text: str) -> bool:
    return text.lstrip().startswith("<") and "<XTbML" in text[:2000]


def xtbml_rows(text: str) -> list[list[object]]:
    """Each table's description, and then its values with a row for each age."""
    if "<!DOCTYPE" in text:
        raise InputError("XTbML has no document type. Download the file again.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"Its XML is damaged ({error}). Download it again.") from None

    def said(element: ElementTree.Element, tag: str) -> str:
        return " ".join(element.findtext(f".//{{*}}{tag}", "").split())

    rows: list[list[object]] = [
        ["Table Name:", said(root, "TableName")],
        ["Content Type:", said(root, "ContentType")],
    ]
    for number, table in enumerate(root.iterfind("{*}Table"), 1):
        axes = [said(x, "AxisName") or x.get("id", "") for x in table.iterfind(".//{*}AxisDef")]
        if len(axes) > 2:
            raise InputError(f"Table {number} has {len(axes)} axes, and at most two are read.")
        values: dict[str, dict[str, str]] = {}
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for cell in axis.iterfind(".//{*}Y"):
                inner = cell.get("t", "").strip()
                row, column = (axis.attrib["t"], inner) if "t" in axis.attrib else (inner, "1")
                values.setdefault(row.strip(), {})[column] = (cell.text or "").strip()
        columns = list(dict.fromkeys(column for row in values.values() for column in row))
        if all(column.isdecimal() for column in columns):
            columns.sort(key=int)
        rows += [
            [],
            ["Table #", str(number)],
            ["Table Description:", said(table, "TableDescription")],
        ]
        lowest = [said(x, "MinScaleValue") for x in table.iterfind(".//{*}AxisDef")]
        rows += [["->AxisName:", *axes], ["->MinScaleValue:", *lowest], ["Row\\Column", *columns]]
        rows += [[age, *(row.get(column, "") for column in columns)] for age, row in values.items()]
    return rows
