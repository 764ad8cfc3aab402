"""The commands and their options. Nothing heavy is imported until one runs, so help is quick."""

import importlib
from typing import Any

import click

import frailtyfit
from frailtyfit.cli.console import Console
from frailtyfit.cli.flags import (
    BACKGROUND,
    COLUMNS,
    EXPORTS,
    FORECAST,
    FORMULA,
    JSON,
    LEVEL,
    NO_CHECK,
    OTHER_OUTCOMES,
    OUTCOMES,
    READING,
    REPORT,
    VARIANCES,
    WHERE,
    Command,
    Name,
    NumberList,
    Pair,
    background_section,
    intervention_section,
    option,
    section,
)
from frailtyfit.cli.table_flags import BACKGROUND_READING, TABLE_READING
from frailtyfit.cli.terms import Terms

# For the help text only. A test checks them against the classes, which are slow to import.
BASELINES = (
    "exponential, weibull, gompertz, gompertz-makeham, kannisto, weibull-gompertz, "
    "log-logistic, log-normal, generalized-gamma, gamma, piecewise, spline, cox"
)
LAWS = (
    "none, gamma, inverse-gaussian, log-normal, positive-stable, power-variance, discrete, "
    "correlated-gamma, nested"
)


def terms_of(*commands: click.Command) -> Terms:
    """Messages in terms of these commands' flags. Where two have one name, the last counts."""
    options = [x for command in commands for x in command.params if isinstance(x, click.Option)]
    flags = {str(x.name): (*x.opts, *x.secondary_opts) for x in options}
    choices = {
        kind: f"{x.opts[0]} {name}"
        for x in options
        if isinstance(x.type, Name) and x.name in ("baseline", "frailty")
        for kind, name in x.type.names().items()
    }
    return Terms(flags, choices)


def _carry_out(module: str, **given: Any) -> None:
    """Run the `main` of a module with the options that were given."""
    given = {name: value for name, value in given.items() if value is not None and value != ()}
    with Console(terms_of(click.get_current_context().command)) as console:
        importlib.import_module(f"frailtyfit.cli.{module}").main(console, **given)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(frailtyfit.__version__, prog_name="frailtyfit")
def main() -> None:
    """Survival analysis with hidden differences in risk, and forecasts corrected for selection.

    Try `frailtyfit run kidney`. Results go to standard output, and progress and warnings to
    standard error. The exit status is 2 for bad input, and 3 if a fit did not converge.
    """


@main.command(cls=Command, short_help="From a file to a checked forecast, averaged over models.")
@click.argument("file")
@COLUMNS
@OTHER_OUTCOMES
@section("Model", FORMULA, VARIANCES)
@background_section("neither: it is in the fit")
@BACKGROUND_READING
@intervention_section("--on-cause")
@FORECAST
@OUTCOMES
@READING
@section(
    "Output",
    JSON,
    REPORT,
    option("--save FIT", "Save the fitted average, with its data, for assess."),
    *EXPORTS,
    NO_CHECK,
)
def forecast(**given: Any) -> None:
    """Forecast what an intervention gains, from FILE, without assuming one model's form.

    It fits several baselines and laws of frailty, weighs them, and checks the fit. FILE is as for
    `frailtyfit fit`.

    \b
      frailtyfit forecast kidney --time time --event status --cluster id --time-unit days \\
          --formula "age + C(sex)" --hazard-ratio 0.7 --horizon 365 --report kidney.html
    """
    _carry_out("forecasting", **given)


@main.command(cls=Command, short_help="Fit a frailty or mixture model to a file.")
@click.argument("file")
@COLUMNS
@OTHER_OUTCOMES
@section(
    "Model",
    option("--baseline NAME", f"{BASELINES}. [weibull]", Name(law=False)),
    option("--frailty NAME", f"{LAWS}. [gamma; none in a mixture]", Name(law=True)),
    FORMULA,
    option("--aft", "Covariates stretch time in place of multiplying the hazard."),
    option("--shape-formula TEXT", "Covariates on the baseline's shape."),
    option(
        "--varying TERM=HOW",
        "An effect that changes: age=log, or arm=90,180. Repeatable.",
        Pair(),
        multiple=True,
    ),
    option("--components K", "A mixture of K groups, each with its own baseline.", int),
    option("--cure", "Add a group that never has the event."),
    option("--share-formula TEXT", "Covariates on a mixture's shares."),
    option("--breaks T,T,...", "Where a piecewise hazard changes.", NumberList()),
    option("--knots K", "A spline's number of inner knots. [2]", int),
    option("--ties RULE", "A Cox baseline's rule for tied events: breslow or efron. [breslow]"),
    option("--points K", "A discrete frailty's number of values. [2]", int),
    option("--correlation-by COLUMN", "Each kind of pair has its own correlated-gamma frailty."),
    option("--structure AE", "The dizygotic correlation is half the monozygotic."),
    option("--monozygotic LABEL", "Which kind is identical twins, unless it is plain, like MZ."),
    option("--dizygotic LABEL", "And which is fraternal twins, among more than two kinds."),
    option(
        "--outer NAME",
        "The outer law of nested frailty: gamma or log-normal. [gamma]",
        Name(law=True),
    ),
    option("--inner NAME", "And its inner law. [gamma]", Name(law=True)),
    option("--average", "In place of one model, weigh several baselines and laws."),
    VARIANCES,
)
@section(
    "Repeated events and death, with --terminal",
    option("--terminal-baseline NAME", "Death's. [the same as --baseline]", Name(law=False)),
    option("--terminal-formula TEXT", "Death's covariates; 1 for none. [the same as --formula]"),
    option("--alpha A", "Fix the power of frailty on death. [estimated]", float),
    option("--clock CLOCK", "Of the events: calendar, or gap since the last one. [calendar]"),
)
@BACKGROUND
@BACKGROUND_READING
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
@READING
@section(
    "Output",
    option("--save FIT", "Save the result, with its data, for assess."),
    JSON,
    REPORT,
    option("--export-draws CSV", "Write draws of the parameters."),
    LEVEL,
    NO_CHECK,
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
@intervention_section("--cause")
@section(
    "Arms that were fitted separately",
    option("--control FIT", "The control arm's saved fit, in place of an intervention."),
)
@background_section("floor")
@BACKGROUND_READING
@FORECAST
@section(
    "What FIT may leave open",
    option("--time-unit UNIT", "days, weeks, months or years, if FIT does not say."),
    option("--shares STATE=P,...", "A multi-state model's starting mix, or one STATE."),
    option("--stratum VALUE", "A risk-dynamics fit's stratum to forecast."),
    option("--start-age AGE", "Begin a risk-dynamics fit with those first seen then.", float),
)
@OUTCOMES
@section("Reading the life table, or the --target", WHERE)
@section(
    "If FIT is a life table",
    option("--variance V", "The assumed variance of frailty.", float),
    option("--frailty NAME", "Its law. [gamma]", Name(law=True)),
    option("--year YEAR", "Which table, if the file holds several."),
    option("--sex SEX", "Likewise."),
    option("--population-ratio-over YEARS", "The ratio is one that a trial this long saw.", float),
)
@TABLE_READING
@section("Output", JSON, REPORT, *EXPORTS, NO_CHECK)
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
    NO_CHECK,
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
