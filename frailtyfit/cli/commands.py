"""The commands and their options. Nothing heavy is imported until one runs, so help is quick."""

import importlib
from collections.abc import Callable
from typing import Any

import click

import frailtyfit
from frailtyfit.cli.console import Console
from frailtyfit.cli.terms import Terms

# For the help text only. A test checks them against the classes, which are slow to import.
BASELINES = (
    "exponential, weibull, gompertz, gompertz-makeham, weibull-gompertz, log-logistic, "
    "log-normal, piecewise, spline, cox"
)
LAWS = "none, gamma, inverse-gaussian, log-normal, positive-stable, power-variance, discrete"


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


def terms_of(*commands: click.Command) -> Terms:
    """Messages in terms of these commands' flags. Where two have one name, the last counts."""
    options = [x for command in commands for x in command.params if isinstance(x, click.Option)]
    flags = {str(x.name): (*x.opts, *x.secondary_opts) for x in options}
    choices = {
        kind: f"{x.opts[0]} {name}"
        for x in options
        if isinstance(x.type, Name)
        for kind, name in x.type.names().items()
    }
    return Terms(flags, choices)


def _carry_out(module: str, **given: Any) -> None:
    """Run the `main` of a module with the options that were given."""
    given = {name: value for name, value in given.items() if value is not None and value != ()}
    with Console(terms_of(click.get_current_context().command)) as console:
        importlib.import_module(f"frailtyfit.cli.{module}").main(console, **given)


JSON = option("--json", "Print one JSON object in place of the tables.")
REPORT = option("--report FILE", "Write a self-contained HTML report.")
WHERE = option(
    "--where COLUMN=VALUE",
    "Read only such rows. Repeat it for more columns, or for more values of one.",
    Pair(),
    multiple=True,
)
LEVEL = option("--level P", "Coverage of the intervals. [0.95]", float)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(frailtyfit.__version__, prog_name="frailtyfit")
def main() -> None:
    """Survival analysis with hidden differences in risk, and forecasts corrected for selection.

    Try `frailtyfit run kidney`. Results go to standard output, and progress and warnings to
    standard error. The exit status is 2 for bad input, and 3 if a fit did not converge.
    """


@main.command(cls=Command, short_help="Fit a frailty or mixture model to a file.")
@click.argument("file")
@section(
    "Columns",
    option("--time COLUMN", "Time or date of the event or censoring."),
    option("--event COLUMN", "1/0, yes/no or dead/alive. Without it, every row is an event."),
    option("--entry COLUMN", "Late entry: people had to survive until then to be seen."),
    option("--start COLUMN", "Opening of an at-risk interval of someone already followed."),
    option("--id COLUMN", "The person whose rows these are."),
    option("--cluster COLUMN", "Rows with one value share a frailty, or else get robust errors."),
    option(
        "--truncation WHO",
        "Who had to survive until --entry: the whole cluster, as with twins, or each person, as "
        "in a hospital. [cluster]",
    ),
    option("--strata COLUMN", "Each value has its own baseline hazard."),
    option("--counts COLUMN", "How many times each row is repeated."),
    option("--weights COLUMN", "Sampling weights."),
    option("--cause COLUMN", "Competing causes. Each gets its own baseline and coefficients."),
)
@section(
    "Intervals, or deaths and exposures, in place of --time",
    option("--lower COLUMN", "The event lies after this time ..."),
    option("--upper COLUMN", "... and by this one, which is empty if censored."),
    option("--age COLUMN", "Start of each band of age, or a label such as 65-69."),
    option("--deaths COLUMN", "Deaths in the band."),
    option("--exposure COLUMN", "Person-time in the band."),
    option("--width WIDTH", "Length of every band, or a column of lengths."),
    option("--open-last/--closed-last", "Whether the highest age has no upper end."),
    option("--within RULE", "A band's rate is the hazard's midpoint or average. [midpoint]"),
)
@section(
    "Model",
    option("--baseline NAME", f"{BASELINES}. [weibull]", Name(law=False)),
    option("--frailty NAME", f"{LAWS}. [gamma; none in a mixture]", Name(law=True)),
    option("--formula TEXT", 'Covariates, such as "age + C(sex)".'),
    option("--components K", "A mixture of K groups, each with its own baseline.", int),
    option("--cure", "Add a group that never has the event."),
    option("--share-formula TEXT", "Covariates on a mixture's shares."),
    option("--breaks T,T,...", "Where a piecewise hazard changes.", NumberList()),
    option("--knots K", "A spline's number of inner knots. [2]", int),
    option("--points K", "A discrete frailty's number of values. [2]", int),
)
@section(
    "Sampling",
    option("--bayes", "Sample the posterior in place of maximum likelihood."),
    option(
        "--prior NAME=TEXT", 'Such as variance="Gamma(2, 1)". Repeatable.', Pair(), multiple=True
    ),
    option("--draws N", "Draws from each chain [1000], or else to export [2000].", int),
    option("--tune N", "Steps of adaptation. [1000]", int),
    option("--chains N", "[4]", int),
    option("--target-accept P", "Raise it towards 1 if there are divergences. [0.85]", float),
    option("--seed N", "Makes the draws repeat.", click.IntRange(0)),
)
@section(
    "Reading the file (detected if left out)",
    WHERE,
    option("--event-value VALUE", "What means an event. Repeatable.", multiple=True),
    option("--missing CHOICE", "error, or drop to leave such rows out. [error]"),
    option("--zero-times CHOICE", "error, drop, or the follow-up to give such rows. [error]"),
    option("--origin START", "The column, date or number at which the clock reads 0."),
    option("--time-unit UNIT", "days, weeks, months or years. Dates need one."),
    option("--day-first/--month-first", "Whether 01/02/2020 is in February."),
    option("--encoding NAME", "Such as cp1250."),
    option("--separator CHAR", "Between columns. Write a tab as tab."),
    option("--decimal CHAR", "A point or a comma."),
    option("--sheet NAME", "Of an Excel file: its name, or its position from 0."),
    option("--header LINE", "The line with the column names, from 1.", int),
)
@section(
    "Output",
    option("--save FIT", "Save the result, with its data, for assess."),
    JSON,
    REPORT,
    option("--export-draws CSV", "Write draws of the parameters."),
    LEVEL,
)
def fit(**given: Any) -> None:
    """Fit a model to FILE: CSV, Excel, Parquet, Stata, SPSS, SAS, or a bundled data set's name.

    \b
      frailtyfit fit kidney --time time --event status --cluster id --formula "age + C(sex)" \\
          --baseline weibull --frailty gamma --save kidney.fit
    """
    _carry_out("fitting", **given)


@main.command(cls=Command, short_help="Forecast what an intervention does.")
@click.argument("source", metavar="FIT")
@section(
    "Intervention (several are applied together)",
    option("--hazard-ratio R", "On each person. Or R,R,... by group, or STATE=R,STATE=R."),
    option("--interval LOW,HIGH", "The hazard ratio's published 95% interval.", NumberList(2)),
    option("--absolute-reduction A", "Subtracted from each person's hazard. Or A,A,... by group."),
    option("--cause NAME", "The ratio or reduction acts on this cause alone."),
    option(
        "--set COLUMN=VALUE", "Give everyone this covariate. Repeatable.", Pair(), multiple=True
    ),
    option(
        "--against VALUE",
        "Compare --set with everyone having this value, not with people as they were. With "
        "several --set, write COLUMN=VALUE.",
        multiple=True,
    ),
    option("--window START,STOP", "Act only between these times. STOP may be inf.", NumberList(2)),
    option("--waning HALF_LIFE", "Each person's effect halves in this time.", float),
    option("--waning-after T", "How long it first acts in full. [0]", float),
    option("--coverage SHARE", "Reach only this share of people, from 0 to 1.", float),
)
@section(
    "Forecast",
    option("--times T,T,...", "Where to report the curves.", NumberList()),
    option("--horizon H", "Count the time lived only up to here. [for life]", float),
    option("--from-age T", "Start here, among those who survived to it.", float),
    option("--target FILE", "People to average over, or COLUMN=VALUE,... to set for those fitted."),
    option("--target-weights COLUMN", "Their weights."),
    option(
        "--path COLUMN=T:X,...",
        "A covariate's value from each time on, such as on_drug=0:1,3:0. Repeatable.",
        Pair(),
        multiple=True,
    ),
    option("--time-unit UNIT", "days, weeks, months or years, if FIT does not say."),
    option("--shares STATE=P,...", "A multi-state model's starting mix, or one STATE."),
    option("--stratum VALUE", "A risk-dynamics fit's stratum to forecast."),
    option("--start-age AGE", "Begin a risk-dynamics fit with those first seen then.", float),
    option("--initial-period T", "Over which the simple assessment measures its rate.", float),
    option("--draws N", "For the intervals; 0 for none. [2000, or the whole posterior]", int),
    option("--seed N", "For the draws. [0]", click.IntRange(0)),
    LEVEL,
)
@section(
    "Outcomes beside the time lived",
    option("--quality Q", "Quality of life, at most 1.", float),
    option("--cost C", "Cost of being alive for one period.", float),
    option("--discount R", "Rate for one period, such as 0.035. [0]", float),
    option("--per PERIOD", "That period: day, week, month or year. [one unit of the clock]"),
)
@section("Reading the life table, or the --target", WHERE)
@section(
    "If FIT is a life table",
    option("--variance V", "The assumed variance of frailty.", float),
    option("--frailty NAME", "Its law. [gamma]", Name(law=True)),
    option("--year YEAR", "Which table, if the file holds several."),
    option("--sex SEX", "Likewise."),
    option("--exposures FILE", "The exposures that go with a file of deaths or rates."),
    option("--population-ratio-over YEARS", "The ratio is one that a trial this long saw.", float),
)
@section(
    "Output",
    JSON,
    REPORT,
    option("--export-curves CSV", "Write every scenario's curves."),
    option("--export-draws CSV", "Write the results in each draw."),
)
def assess(**given: Any) -> None:
    """Forecast from FIT: a saved fit, a model file with nothing to estimate, or a life table.

    \b
      frailtyfit assess kidney.fit --hazard-ratio 0.5 --horizon 365 --report kidney.html
      frailtyfit assess table.txt --variance 0.25 --hazard-ratio 0.7 --from-age 60
    """
    _carry_out("assessing", **given)


@main.command(cls=Command, short_help="Run a bundled analysis or a model file, and report on it.")
@click.argument("analysis")
@section(
    "Options",
    option("--output FOLDER", "Where to write NAME.html and the figures. [here]"),
    option("--seed N", "In place of the file's seed.", click.IntRange(0)),
    option("--method NAME", "ml or bayes, in place of the file's methods.", multiple=True),
    WHERE,
    option("--save FIT", "Save the fit that the forecast is made from."),
    JSON,
)
def run(**given: Any) -> None:
    """Read the data, fit, forecast and write a report.

    ANALYSIS is the path of a TOML model file, or one of the names that `frailtyfit list` shows.
    """
    _carry_out("running", **given)


@main.command("list", cls=Command, short_help="List the bundled analyses and data sets.")
@click.argument("analysis", required=False)
@section("Options", JSON)
def list_(**given: Any) -> None:
    """List the bundled analyses and data sets, or print one ANALYSIS's model file to adapt."""
    _carry_out("listing", **given)
