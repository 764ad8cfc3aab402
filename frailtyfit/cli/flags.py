"""Kinds of option, and the groups of options that several commands share."""

from collections.abc import Callable
from typing import Any

import click


class Name(click.ParamType):
    """A baseline's or law's name, in any case and with hyphens, underscores or neither."""

    name = "name"

    def __init__(self, law: bool) -> None:
        self.law = law

    def names(self) -> dict[str, str]:
        """What the command line calls each class, by the class's own name."""
        from frailtyfit.hazards import catalogue

        kinds = catalogue.LAWS if self.law else catalogue.BASELINES
        return {kind.__name__: name for name, kind in kinds.items()}

    def convert(self, value: Any, param: Any, ctx: Any) -> str:
        """The name of its class, or "None" for no frailty."""
        from frailtyfit.core.errors import InputError
        from frailtyfit.hazards.catalogue import baseline_named, law_named

        try:
            kind = law_named(value) if self.law else baseline_named(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        return "None" if kind is None else kind.__name__


class NumberList(click.ParamType):
    """Numbers separated by commas: exactly `count` of them, if that is given."""

    name = "numbers"

    def __init__(self, count: int | None = None) -> None:
        self.count = count

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        try:
            numbers = [float(part) for part in value.split(",")]
        except ValueError:
            numbers = []
        if not numbers or len(numbers) != (self.count or len(numbers)):
            many = "two numbers" if self.count else "numbers"
            self.fail(f"{value!r} is not {many} separated by commas, such as 1,2.5.", param, ctx)
        return numbers


class Pair(click.ParamType):
    name = "NAME=VALUE"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, str]:
        # Coefficients' names and priors may both hold "=", but only within their brackets.
        depth = 0
        for i, letter in enumerate(value):
            depth += (letter in "([") - (letter in ")]")
            if letter == "=" and depth == 0 and i > 0:
                return value[:i].strip(), value[i + 1 :].strip()
        self.fail(f"{value!r} is not of the form NAME=VALUE.", param, ctx)


class Option(click.Option):
    def __init__(self, *args: Any, section: str, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


class Command(click.Command):
    """Lists its options under their sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "section", "Help"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def section(title: str, *options: dict[str, Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for given in reversed(options):
            settings = dict(given)
            add = click.option(*settings.pop("names"), cls=Option, section=title, **settings)
            function = add(function)
        return function

    return decorate


def option(usage: str, help: str, kind: Any = str, **more: Any) -> dict[str, Any]:
    """From text such as ``--time COLUMN``. Without a word for its value, it is a flag."""
    name, _, value = usage.partition(" ")
    takes = {"type": kind, "metavar": value} if value else {"is_flag": True, "default": None}
    return {"names": [name], "help": help, **takes, **more}


JSON = option("--json", "Print one JSON object in place of the tables.")
REPORT = option("--report FILE", "Write a self-contained HTML report.")
WHERE = option(
    "--where COLUMN=VALUE",
    "Read only such rows. Repeat it for more columns, or for more values of one.",
    Pair(),
    multiple=True,
)
LEVEL = option("--level P", "Coverage of the intervals. [0.95]", float)
NO_CHECK = option("--no-check", "Skip the tests of the fit, which take several more fits.")
FORMULA = option("--formula TEXT", 'Covariates, such as "age + C(sex)".')
VARIANCES = option(
    "--variances LOW,HIGH",
    "The frailty variances that an average spans if the data cannot show them. [0,2]",
    NumberList(2),
)
EXPORTS = (
    option("--export-curves CSV", "Write every scenario's curves."),
    option("--export-draws CSV", "Write the results in each draw."),
    option("--export-cycles FILE", "Write each draw's survival by cycle, as CSV or .xlsx."),
    option("--cycle LENGTH", "Of those cycles: a time on the clock, or such as month or 3weeks."),
)
_BACKGROUND = (
    option("--background FILE", "Life tables of the general population, or a data set's name."),
    option("--background-age COLUMN", "Age in years at time 0, unless time is age."),
    option("--background-by COLUMN", "The column of sexes."),
    option("--background-sex VALUE=SEX,...", "Such as 0=female,1=male, or one SEX for all."),
    option("--background-year YEAR", "One year's table, or a COLUMN of years or dates at time 0."),
)
BACKGROUND = section("Background mortality", *_BACKGROUND)


def background_section(rule: str) -> Callable[[Any], Any]:
    """For a command that forecasts, with what happens if no `rule` is given."""
    return section(
        "Background mortality",
        *_BACKGROUND,
        option("--background-rule RULE", f"At the forecast: floor, or add. [{rule}]"),
        option("--background-from T", "When that rule starts to apply. [0]", float),
    )


_COLUMNS = (
    "Columns",
    option("--time COLUMN", "Time or date of the event or censoring."),
    option("--event COLUMN", "1/0, yes/no or dead/alive. Without it, every row is an event."),
    option("--entry COLUMN", "Late entry: people had to survive until then to be seen."),
    option("--start COLUMN", "Opening of an at-risk interval of someone already followed."),
    option("--id COLUMN", "The person whose rows these are."),
    option(
        "--cluster COLUMN",
        "Rows with one value share a frailty, or else get robust errors. For nested frailty, "
        "repeat it: outer, then inner.",
        multiple=True,
    ),
    option(
        "--truncation WHO",
        "Who had to survive until --entry: the whole cluster, as with twins, or each person, as "
        "in a hospital. [cluster]",
    ),
    option(
        "--strata COLUMN",
        "Each value has its own baseline hazard. Repeat it for combinations of columns.",
        multiple=True,
    ),
    option("--counts COLUMN", "How many times each row is repeated."),
    option("--weights COLUMN", "Sampling weights."),
    option("--cause COLUMN", "Competing causes. Each gets its own baseline and coefficients."),
    option("--terminal COLUMN", "The death that ends repeated events. `fit` models both jointly."),
)
_OTHER_OUTCOMES = (
    "Intervals, deaths and exposures, or a digitised curve, in place of people's times",
    option("--lower COLUMN", "The event lies after this time ..."),
    option("--upper COLUMN", "... and by this one, which is empty if censored."),
    option("--age COLUMN", "Start of each band of age, or a label such as 65-69."),
    option("--deaths COLUMN", "Deaths in the band."),
    option("--exposure COLUMN", "Person-time in the band."),
    option("--width WIDTH", "Length of every band, or a column of lengths."),
    option("--open-last/--closed-last", "Whether the highest age has no upper end."),
    option("--within RULE", "A band's rate is the hazard's midpoint or average. [midpoint]"),
    option("--survival COLUMN", "The height of a Kaplan-Meier curve at each --time."),
    option(
        "--at-risk T:N,...",
        "The curve's numbers at risk, such as 0:213,10:122. With --by, repeat it as ARM=T:N,...",
        multiple=True,
    ),
    option(
        "--events N", "The curve's total of events. With --by, repeat it as ARM=N.", multiple=True
    ),
    option("--by COLUMN", "The arm that each point of a curve belongs to."),
)
_READING = (
    "Reading the file (detected if left out)",
    WHERE,
    option("--event-value VALUE", "What means an event. Repeatable.", multiple=True),
    option("--terminal-value VALUE", "What means a death. Repeatable.", multiple=True),
    option("--missing CHOICE", "error, or drop to leave such rows out. [error]"),
    option("--zero-times CHOICE", "error, drop, or the follow-up to give such rows. [error]"),
    option("--origin START", "The column, date or number at which the clock reads 0."),
    option("--time-unit UNIT", "days, weeks, months or years. Dates need one."),
    option("--day-first/--month-first", "Whether 01/02/2020 is in February."),
    option("--encoding NAME", "Such as cp1250."),
    option("--separator CHAR", "Between columns. Write a tab as tab."),
    option("--decimal CHAR", "A point or a comma."),
    option("--sheet NAME", "A sheet, or a data frame in an R file: its name, or position from 0."),
    option("--header LINE", "The line with the column names, from 1.", int),
)
COLUMNS, OTHER_OUTCOMES, READING = (section(*x) for x in (_COLUMNS, _OTHER_OUTCOMES, _READING))
# The arguments that those options become, all of which describe the cohort.
DATA_FLAGS = tuple(
    str(click.Option(x["names"]).name) for x in (*_COLUMNS[1:], *_OTHER_OUTCOMES[1:], *_READING[1:])
)
FORECAST = section(
    "Forecast",
    option("--times T,T,...", "Where to report the curves.", NumberList()),
    option(
        "--horizon H",
        "Count the time lived only up to here. [assess: for life; forecast: the end of follow-up]",
        float,
    ),
    option("--from-age T", "Start here, among those who survived to it.", float),
    option("--target FILE", "People to average over, or COLUMN=VALUE,... to set for those fitted."),
    option("--target-weights COLUMN", "Their weights."),
    option(
        "--path COLUMN=T:X,...",
        "A covariate's value from each time on, such as on_drug=0:1,3:0. Repeatable.",
        Pair(),
        multiple=True,
    ),
    option("--initial-period T", "Over which the simple assessment measures its rate.", float),
    option("--draws N", "For the intervals; 0 for none. [2000, or the whole posterior]", int),
    option("--seed N", "For the draws. [0]", click.IntRange(0)),
    LEVEL,
)
OUTCOMES = section(
    "Outcomes beside the time lived",
    option("--quality Q", "Quality of life, at most 1.", float),
    option("--cost C", "Cost of being alive for one period.", float),
    option("--event-cost C", "Cost of each repeated event, in a joint model.", float),
    option("--discount R", "Rate for one period, such as 0.035. [0]", float),
    option("--per PERIOD", "That period: day, week, month or year. [one unit of the clock]"),
)


def intervention_section(cause: str) -> Callable[[Any], Any]:
    """With this flag for the cause that is acted on."""
    return section(
        "Intervention (several are applied together)",
        option("--hazard-ratio R", "On each person. Or R,R,... by group, or STATE=R,STATE=R."),
        option("--interval LOW,HIGH", "The hazard ratio's published 95% interval.", NumberList(2)),
        option(
            "--absolute-reduction A", "Subtracted from each person's hazard. Or A,A,... by group."
        ),
        option(f"{cause} NAME", "The ratio or reduction acts on this cause alone."),
        option(
            "--set COLUMN=VALUE", "Give everyone this covariate. Repeatable.", Pair(), multiple=True
        ),
        option(
            "--against VALUE",
            "Compare --set with everyone having this value, not with people as they were. With "
            "several --set, write COLUMN=VALUE.",
            multiple=True,
        ),
        option(
            "--window START,STOP", "Act only between these times. STOP may be inf.", NumberList(2)
        ),
        option("--waning HALF_LIFE", "Each person's effect halves in this time.", float),
        option("--waning-after T", "How long it first acts in full. [0]", float),
        option(
            "--waning-until T", "Or the ratio goes straight to 1, this long after the start.", float
        ),
        option("--waning-hazard WHOSE", "individual, or population: the groups' hazards meet."),
        option("--coverage SHARE", "Reach only this share of people, from 0 to 1.", float),
    )
