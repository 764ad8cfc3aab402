"""Made-up tables in the layouts of statistics offices."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import frailtyfit as ff
from frailtyfit import LifeTable
from tests.data.published.made_up import (
    ABRIDGED,
    SINGLE,
    assert_is,
    registry_export,
    truth,
    write_book,
    write_text,
)

pytestmark = pytest.mark.filterwarnings("error")
SEXES = ("male", "female")


def values(sex, year, age, names, ages=SINGLE):
    return truth(sex, year, ages).loc[age, names.split()].tolist()


@pytest.mark.parametrize("newer", [False, True])
def test_a_sheet_for_each_period_with_the_sexes_side_by_side(tmp_path, newer):
    def sheet(year):
        names, again = "mx qx lx dx ex", ["age"] * newer
        rows = [["National tables, 1980 to 2020", *[""] * 9, "Back to contents"], []]
        rows += [[f"Based on the years {year - 2}-{year}"], []]
        rows += [
            ["Males", *[""] * 6, "Females"] if newer else ["Age", "Males", *[""] * 5, "Females"]
        ]
        rows += [["age" if newer else "x", *names.split(), "", *again, *names.split()]]
        for age in SINGLE:
            men, women = (values(sex, year, age, names) for sex in SEXES)
            rows.append([age, *men, "", *[age] * newer, *women])
        return [*rows, [], [1, "A numbered footnote."]]

    sheets = {"Contents": [["Tables"], [1, 2019], [2, 2018]], "Notation": [["x"], ["is age"]]}
    path = write_book(
        tmp_path / "a.xlsx", sheets | {"2017-2019": sheet(2019), "2016-2018": sheet(2018)}
    )
    assert_is(LifeTable.read(path, year="2017-2019", sex="female"))
    assert_is(LifeTable.read(path, year="2016/18", sex="m"), "male", 2018)
    assert list(LifeTable.read_years(path, sex="male")) == [2016, 2017]
    with pytest.raises(ff.InputError, match="'2016-2018', '2017-2019'.*year=.*sex=.$"):
        LifeTable.read(path)


def test_a_folded_table_under_a_deep_header(tmp_path):
    top = ["Exact age (years)", "Out of 100,000 females born", "", "Probability that she", "", ""]
    middle = ["", "Number alive", "Number dying", "Dies within\na year", "", ""]
    rows = [["Female cohort table, year of birth 2019"], [], top * 2, [], middle * 2, []]
    rows += [["x", "lx", "dx", "qx", "ex", ""] * 2, []]
    for age in range(51):
        right = [age + 51, *values("female", 2019, age + 51, "lx dx qx ex")] if age < 50 else []
        rows.append([age, *values("female", 2019, age, "lx dx qx ex"), "", *right])
    path = write_book(tmp_path / "a.xlsx", {"Table": [*rows, [], ["Source: made up"]]})
    assert_is(LifeTable.read(path, year=2019, sex="female"))
    with pytest.raises(ff.InputError, match="is the female table"):
        LifeTable.read(path, sex="male")


def test_german_export_with_flags_and_a_section_for_each_period(tmp_path):
    names = [
        "Sterbewahrscheinlichkeit [q(x)]",
        "",
        "Überlebende [l(x)]",
        "",
        "Lebenserwartung [e(x)]",
        "",
    ]
    rows = [["Tabelle: 12621-0001"], ["Sterbetafel: Utopien, Jahre,"], ["", "Geschlecht"]]
    rows += [["", "männlich", *[""] * 5, "weiblich"], ["", *names * 2], ["", *["Ziffer"] * 12]]
    for year in (2018, 2019):
        rows.append([f"{year - 2}/{year % 100}", *[""] * 12])
        for age in SINGLE:
            numbers = [x for sex in SEXES for x in values(sex, year, age, "qx lx ex")]
            cells = [cell for x in numbers for cell in (f"{x:f}".replace(".", ","), "e")]
            rows.append([f"{age} Jahr{'e' * (age != 1)}", *cells])
    path = write_text(tmp_path / "a.csv", [*rows, ["______"], ["Stand: 09.12.2025"]], ";", "cp1252")
    assert_is(LifeTable.read(path, year="2017/19", sex="female"))
    assert_is(LifeTable.read(path, year="2016-2018", sex="männlich"), "male", 2018)


def test_stacked_indicators_under_years_and_sexes(tmp_path):
    rows = [
        ["", "", 2019, 2019, 2015, 2015],
        ["Indicator", "Age Group", *[" Both sexes", " Female"] * 2],
    ]
    bands = [
        "&lt;1 year",
        "1-4 years",
        *(f"{x}-{x + 4}  years" for x in ABRIDGED[2:-1]),
        "100+ years",
    ]
    for name in ("mx", "qx", "lx", "dx", "Lx", "ex"):
        for age, band in zip(ABRIDGED, bands, strict=True):
            cells = [
                truth(s, y, ABRIDGED)[name][age] for y in (2019, 2015) for s in ("total", "female")
            ]
            rows.append([f"n{name} - between ages x and x+n", band, *cells])
    path = write_text(tmp_path / "a.csv", rows)
    assert_is(LifeTable.read(path, year=2019, sex="female"))
    assert_is(LifeTable.read(path, year=2015, sex="both"), "total", 2015)


def test_keys_in_one_cell_and_ages_in_code(tmp_path):
    rows = [["freq,indic_de,sex,age,geo\\TIME_PERIOD", "2018 ", "2019 "]]
    codes = {"Y_LT1": 0, "Y_GE100": 100, "Y_GE85": None} | {f"Y{x}": x for x in range(1, 100)}
    for code, name in {
        "DEATHRATE": "mx",
        "LIFEXP": "ex",
        "PROBDEATH": "qx",
        "PROBSURV": "mx",
    }.items():
        for sex, place in (("female", "AT"), ("male", "AT"), ("male", "BE")):
            for band, age in sorted(codes.items()):
                cells = [
                    ": " if age is None else f"{truth(sex, y)[name][age]} ep" for y in (2018, 2019)
                ]
                rows.append([f"A,{code},{sex[0].upper()},{band},{place}", *cells])
    path = write_text(tmp_path / "a.tsv", rows, "\t")
    assert_is(LifeTable.read(path, year=2018, sex="male", where={"geo": "be"}), "male", 2018)
    with pytest.raises(ff.InputError, match="'geo' has 'AT', 'BE'.*where="):
        LifeTable.read(path, year=2018, sex="male")


def test_one_value_a_row_with_margins_of_error():
    elements = {"Number of survivors at age x (lx)": "lx", "Life expectancy (in years) (ex)": "ex"}
    elements["Margin of error of the death probability (m.e.(qx))"] = "mx"
    elements["Death probability between age x and x+1 (qx)"] = "qx"
    rows = [
        [
            "2017/2019",
            f"{age} years" + " and over" * (age == 100),
            sex.title() + "s",
            element,
            "Number",
            f"v{age}{sex}{name}",
            truth(sex)[name][age],
            "",
            5,
        ]
        for age in SINGLE
        for sex in SEXES
        for element, name in elements.items()
    ]
    names = [
        "REF_DATE",
        "Age group",
        "Sex",
        "Element",
        "UOM",
        "VECTOR",
        "VALUE",
        "STATUS",
        "DECIMALS",
    ]
    frame = pd.DataFrame(rows, columns=names)
    assert_is(LifeTable.read(frame, year="2017-2019", sex="female"))
    assert_is(LifeTable.read(io.StringIO(frame.to_csv()), sex="male"), "male")


def test_labels_written_once_and_a_denominator_that_the_survivors_show(tmp_path):
    rows = [
        ["Tablas de mortalidad"],
        ["", "", "Riesgo de muerte", "Supervivientes"],
        ["", "", 2019, 2019],
    ]
    for sex, word in zip(SEXES, ("Hombres", "Mujeres"), strict=True):
        for age in SINGLE:
            q, alive = values(sex, 2019, age, "qx lx")
            band = f"{age} años" if age < 100 else "100 y más años"
            rows.append([word * (age == 0), band, 1000 * q, alive])
    table = LifeTable.read(write_book(tmp_path / "a.xlsx", {"tabla": rows}), year=2019, sex="male")
    assert_is(table, "male")


def test_ages_across_and_years_down(tmp_path):
    rows = [["Death probabilities, males"], ["Year", *SINGLE]]
    rows += [[year, *truth("male", year)["qx"]] for year in (2017, 2018, 2019)]
    assert_is(
        LifeTable.read(write_text(tmp_path / "a.csv", rows), year=2018, sex="male"), "male", 2018
    )


def test_a_matrix_that_only_its_title_or_name_explains(tmp_path):
    def rows(sex, name):
        return [
            ["Alter", 2018, 2019],
            *([x, *(truth(sex, y)[name][x] for y in (2018, 2019))] for x in SINGLE),
        ]

    sheets = {sex[0].upper(): [["Sterbetafeln 2018-2019"], *rows(sex, "qx")] for sex in SEXES}
    path = write_book(tmp_path / "a.xlsx", sheets)
    with pytest.warns(ff.DataWarning, match="read as a life table's probabilities"):
        assert_is(LifeTable.read(path, sex="female", year=2019))
    assert_is(LifeTable.read(path, sheet="M", columns={"probability": "2018"}), "male", 2018)
    assert_is(
        LifeTable.read(
            write_text(tmp_path / "mxM.txt", rows("male", "mx"), "\t"), year=2019, sex="m"
        ),
        "male",
    )
    with pytest.raises(ff.InputError, match="Nothing says whether"):
        LifeTable.read(write_text(tmp_path / "b.csv", rows("male", "mx")), year=2019)


@pytest.mark.parametrize("separator", ["\t", ","])
def test_a_registry_export_gives_survival_but_no_life_expectancy(tmp_path, separator):
    path = registry_export(tmp_path / "a.txt", separator=separator)
    table = LifeTable.read(path, year=2018, sex="male")
    steps = truth("male", 2018, ABRIDGED)["mx"].to_numpy()[:-1] * np.diff(ABRIDGED)
    assert_allclose(table.survival([65, 85]), np.exp(-np.cumsum(steps)[[13, 17]]), rtol=1e-5)
    assert list(table.causes) == ["#Tumours (C00-C97)", "The rest (D00-Y89)"]
    assert repr(table) == "LifeTable(ages 0 to 85, 2 causes, no open age)"
    assert table.to_frame()["ex"].isna().all()
    for invented in (
        table.life_expectancy,
        lambda: table.survival(86),
        lambda: ff.assess(table, ff.HazardRatio(0.5)),
        lambda: ff.assess(ff.table_model(table, ff.Gamma(0.2)), horizon=90),
        lambda: ff.Frailty(ff.Weibull(), background=table),
    ):
        with pytest.raises(ff.InputError, match="stops at age 85.*last_expectancy="):
            invented()
    closed = LifeTable.read(path, year=2018, sex="male", last_expectancy=5)
    assert closed.life_expectancy(85) == pytest.approx(5)
    lived = closed.life_expectancy() - 5 * closed.survival(85)
    assert ff.assess(table, horizon=85).summary().loc["baseline", "life_years"] == pytest.approx(
        lived
    )


def select_files(folder):
    """Twelve select years at 40% of the ultimate probabilities, as CSV and as XTbML."""
    q, issued = truth("male")["qx"], range(60, 66)
    rows = [
        ["Table Name:", "1999 Made Up \N{EN DASH} Male"],
        ["Comments:", "Unlike the female one"],
        [],
    ]
    rows += [["Table # ", 1], ["Table Description:", "Select"], ["->AxisName:", "Age", "Duration"]]
    rows += [["->MinScaleValue:", 60, 1], [], ["Row\\Column", *range(1, 13)]]
    rows += [[x, *(0.4 * q[x : x + 12])] for x in issued]
    rows += [[], ["Table # ", 2], ["Table Description:", "Ultimate"], ["->AxisName:", "Age"], []]
    rows += [["Row\\Column", 1], *([x, q[x]] for x in range(30, 101))]

    def cells(pairs):
        return "<Axis>" + "".join(f'<Y t="{t}">{y}</Y>' for t, y in pairs) + "</Axis>"

    select = "".join(
        f'<Axis t="{x}">{cells(enumerate(0.4 * q[x : x + 12], 1))}</Axis>' for x in issued
    )
    xml = (
        "<XTbML><ContentClassification><TableName>Made Up, Male</TableName></ContentClassification>"
    )
    xml += f"<Table><Values>{select}</Values></Table>"
    xml += f"<Table><Values>{cells(q[30:].items())}</Values></Table></XTbML>"
    (folder / "t.xml").write_text('<?xml version="1.0" encoding="utf-8"?>\n' + xml, "utf-8-sig")
    return write_text(folder / "t.csv", rows, encoding="cp1252"), folder / "t.xml"


def test_select_tables(tmp_path):
    q = truth("male")["qx"].to_numpy()
    for path in select_files(tmp_path):
        assert LifeTable.read(path, sex="male").survival(65) == pytest.approx(np.prod(1 - q[30:65]))
        table = LifeTable.read(path, issue_age=62)
        assert table.survival(80) == pytest.approx(
            np.prod(1 - 0.4 * q[62:74]) * np.prod(1 - q[74:80])
        )
        with pytest.raises(ff.InputError, match="from 60 to 65, and not 40"):
            LifeTable.read(path, issue_age=40)
        with pytest.raises(ff.InputError, match="is the male table"):
            LifeTable.read(path, sex="female")


def test_ultimate_rates_beside_the_select_ones(tmp_path):
    q = truth()["qx"].to_numpy()
    rows = [["Issue Age", 1, 2, "Ultimate", "Attained Age"]]
    rows += [[x, q[x] / 2, q[x + 1] / 2, q[x + 2], x + 2] for x in range(40, 99)]
    path = write_text(tmp_path / "a.csv", rows)
    assert LifeTable.read(path).survival(44) == pytest.approx((1 - q[42]) * (1 - q[43]))
    expected = (1 - q[50] / 2) * (1 - q[51] / 2) * (1 - q[52])
    assert LifeTable.read(path, issue_age=50).survival(53) == pytest.approx(expected)


HEADINGS = {
    "qx": (
        "qx",
        "q(x)",
        "Probability of dying",
        "Sterftekans",
        "Quotient de mortalité pour 100 000",
    ),
    "mx": ("mx", "Central death rate m(x,n)", "Death rate per 1,000"),
    "lx": ("lx", "Number of lives", "Sopravviventi"),
    "ex": ("ex", "Life expectancy", "Espérance de vie"),
    "dx": ("dx", "Number dying"),
}
WORDS = (("Males", "Females"), ("Hommes", "Femmes"), ("men", "women"), ("Mannen", "Vrouwen"))
AGES = ("{}", "{} years", "{} ans", "{0}\N{EN DASH}{1}")


def random_layout(rng):
    """Two sexes and two years, each placed across, down or in sections, amid other text."""

    def pick(options):
        return options[rng.integers(len(options))]

    names = [
        *rng.permutation(
            [pick(["qx", "mx"]), *rng.permutation(["lx", "ex", "dx"])[: rng.integers(4)]]
        )
    ]
    headings, words = (
        {x: pick(HEADINGS[x]) for x in names},
        dict(zip(SEXES, pick(WORDS), strict=True)),
    )
    scale = {
        x: 1e5 if "100 000" in text else 1e3 if "1,000" in text else 1
        for x, text in headings.items()
    }
    levels = {"Sex": [*rng.permutation(SEXES)], "Year": [2018, 2019]}
    ways = {x: pick(["across", "column", "section", "table"]) for x in rng.permutation([*levels])}
    style, mark, merged = pick(AGES), pick(".,"), rng.random() < 0.5

    def combinations(*wanted):
        found = [{}]
        for name in (x for x, way in ways.items() if way in wanted):
            found = [x | {name: level} for x in found for level in levels[name]]
        return found

    def said(facts):
        return [words.get(x, x) for x in facts.values()]

    across, stub = combinations("across"), [*combinations("column")[0]]
    header = []
    for depth in range(len(across[0])):
        cells = [tuple(said(x)[: depth + 1]) for x in across for _ in names]
        shown = ["" if merged and i and x == cells[i - 1] else x[-1] for i, x in enumerate(cells)]
        header.append([""] * (len(stub) + 1) + shown)
    header.append(
        [*stub, pick(["Age", "Exact age", "Leeftijd"]), *[*headings.values()] * len(across)]
    )
    rows = [["Office of Made-Up Statistics"], []][: rng.integers(3)]
    for table in combinations("table"):
        rows += [[" ".join(["Table for", *map(str, said(table))])], *header]
        for section in combinations("section"):
            rows += [[x] for x in said(section)]
            for keys in combinations("column"):
                for age in SINGLE:
                    row = [*said(keys), style.format(age, age + 1) if age < 100 else "100+"]
                    for facts in (table | section | keys | x for x in across):
                        known = truth(facts["Sex"], facts["Year"])
                        row += [
                            f"{known[x].iat[age] * scale[x]:.6f}".replace(".", mark) for x in names
                        ]
                    rows.append(row)
        rows += [[], ["Source: made up, in 2031."]][: rng.integers(3)]
    return rows, ";" if mark == "," else pick(",;\t")


@pytest.mark.parametrize("seed", range(25))
def test_the_layout_does_not_change_the_table(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows, separator = random_layout(rng)
    sex, year = SEXES[seed % 2], 2018 + seed // 2 % 2
    path = write_text(tmp_path / "a.txt", rows, separator)
    assert_is(LifeTable.read(path, sex=sex, year=year), sex, year)
