"""The ``jaxpanel`` command. Each subcommand imports JAX only when it runs, so that help is quick."""

import codecs
import contextlib
import functools
import gc
import io
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from jaxpanel import __version__
from jaxpanel.cli.names import public_names
from jaxpanel.errors import JaxpanelError, suggestion

_OF_FUNCTIONS = ("GMM", "MaximumLikelihood", "LeastSquares", "Custom")
_ESTIMATORS = {name.lower(): name for name in public_names("estimators") if name not in _OF_FUNCTIONS}


class _Command(click.Command):
    """Keeps compiled programs, and reports a user's mistake or a warning as a message, without a traceback."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.params.append(click.Option(["--no-cache"], is_flag=True, help="Neither read nor keep compiled programs."))

    def invoke(self, ctx: click.Context) -> Any:
        # Windows writes redirected output in a code page that lacks most letters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
                stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
        try:
            with warnings.catch_warnings(), contextlib.ExitStack() as stack:
                # Each cell of a study may give the same warning.
                say_once = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
                warnings.showwarning = lambda message, *_, **__: say_once(self._flagged(message))
                # Importing and tracing make many objects and little garbage, so collecting it often wastes a tenth.
                stack.callback(gc.set_threshold, *gc.get_threshold())
                gc.set_threshold(1_000_000)
                from jaxpanel._cache import caching

                stack.enter_context(caching(not ctx.params.pop("no_cache")))
                return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:
            click.echo(" ".join(["\nInterrupted.", *getattr(interrupt, "__notes__", ())]), err=True)
            ctx.exit(130)
        except JaxpanelError as error:
            raise click.ClickException(self._flagged(error)) from error
        except MemoryError as error:
            raise click.ClickException("There is not enough memory. Use fewer moments, periods or columns.") from error

    def _flagged(self, message: object) -> str:
        """Add the flag for each option that the library's message spells as in Python."""
        flags = {str(param.name): param.opts[0] for param in self.params if isinstance(param, click.Option)}
        named = dict.fromkeys(re.findall(r"\b([a-z_]+(?==)|[a-z]+_[a-z_]+\b|collapse\b)", str(message)))
        found = [flags[name] for name in named if name in flags]
        return f"{message} (Flags: {', '.join(found)}.)" if found else str(message)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxpanel")
def main() -> None:
    """Estimate short panels whose errors hold unobserved common factors.

    Exit codes: 0 for success, 1 for a fault in the data, model or config, 2 for one in the command line, 3 for a
    fit that did not converge, and 130 after Ctrl-C.
    """


def _estimator(_: click.Context, __: click.Parameter, name: str) -> str:
    if (plain := re.sub("[-_]", "", name.lower())) not in _ESTIMATORS:
        raise click.BadParameter(f"{name!r} is unknown. {suggestion(plain, _ESTIMATORS.values(), 'estimators')}")
    return _ESTIMATORS[plain]


def _count_or_rule(_: click.Context, __: click.Parameter, value: str | None) -> int | str | None:
    return int(value) if value and re.fullmatch(r"-?\d{1,9}", value) else value


_EXAMPLE = """\b
Example:
  jaxpanel fit firms.xlsx "log(emp) ~ L(log(emp)) + wage" --unit firm --time year \\
      --estimator fivu --predetermined wage --out table.tex

Estimators, in any case and with any hyphens: """


@main.command(
    cls=_Command, short_help="Fit a model to a data file.", epilog=_EXAMPLE + ", ".join(_ESTIMATORS.values()) + "."
)
@click.argument("path", metavar="FILE", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("formula")
@click.option("--unit", required=True, multiple=True, help="The column that names the unit. Repeat it if two do.")
@click.option("--time", required=True, help="The column that names the period.")
@click.option("--where", help='Picks the equations, after lags are built, as in "year >= 1986".')
@click.option("--weights", help="A column of sampling weights, constant within units.")
@click.option("--estimator", default="fivu", show_default=True, callback=_estimator, help="See the list below.")
@click.option("--factors", callback=_count_or_rule, help="A count, or auto, bic, aic or sequential. [default: auto]")
@click.option("--max-factors", type=int, help="The most factors that a rule tries.")
@click.option("--predetermined", multiple=True, help="Regressors that respond to past errors, with commas between.")
@click.option("--endogenous", multiple=True, help="Regressors that respond to current errors.")
@click.option("--correlated", multiple=True, help="Hausman-Taylor: regressors correlated with the unit effect.")
@click.option("--uncorrelated", multiple=True, help="FactorML: time-invariant regressors unrelated to the effects.")
@click.option("--equal-variances", is_flag=True, default=None, help="FactorML: one error variance for all periods.")
@click.option("--period-specific", multiple=True, help="Time-invariant regressors with a coefficient for each period.")
@click.option("--instruments", help='In place of those that the roles imply, as in "gmm(y, 2:4) + iv(x)".')
@click.option("--missing-instruments", help="zero, or drop for xtabond2's default. [default: zero]")
@click.option(
    "--time-instruments", help="System GMM: both, level or diff, the equations that period dummies instrument."
)
@click.option("--h", type=int, help="xtabond2's first-step matrix: 1, 2 or 3. [default: 3]")
@click.option("--proxies", multiple=True, help="FactorProxyGMM: the variables that load on the factors.")
@click.option("--adjusted-means", is_flag=True, default=None, help="CCE: period means net of the units' own levels.")
@click.option("--instrument-set", help="Hausman-Taylor: ht, am, bms, small or big.")
@click.option("--max-lags", type=int, help="The most lags of each instrument.")
@click.option("--collapse", is_flag=True, default=None, help="One moment for each lag, not each lag and period.")
@click.option("--time-effects/--no-time-effects", default=None, help="Period intercepts. [default: in factor models]")
@click.option(
    "--unit-effects/--no-unit-effects", default=None, help="A constant factor. [default: chosen with the factors]"
)
@click.option("--window", help="Quasi-differences: last or next, the periods whose errors are subtracted.")
@click.option("--attrition", help="selective or random: whether gaps may depend on the effects. [default: selective]")
@click.option("--transformation", help="fd or fod. [default: fd]")
@click.option("--weighting", help="auto, two-step, one-step, iterated or cue. [default: auto in factor models]")
@click.option("--first-step", help="instruments or identity. [default: instruments]")
@click.option("--centered", is_flag=True, default=None, help="Centre the moments' covariance.")
@click.option("--sigma", help="GLS and 3SLS: unrestricted or random-effects.")
@click.option("--n-starts", type=int, help="A number of plain starts, in place of a factor model's wider search.")
@click.option("--missing", help="error or drop, where an estimator needs complete units. [default: error]")
@click.option("--cov", help="auto, classical, robust, windmeijer, doubly-corrected, bootstrap, or an estimator's own.")
@click.option("--cluster", multiple=True, help="A column that groups whole units. Repeat it for two-way clustering.")
@click.option("--small-sample", is_flag=True, default=None, help="Scale the robust covariance for the sample's size.")
@click.option("--small-sample-stata", is_flag=True, help="The same with Stata's counts, and its t distribution.")
@click.option("--bootstrap-draws", type=int, help="[default: 999]")
@click.option("--bootstrap-seed", type=int, help="[default: 0]")
@click.option("--scaled-set", multiple=True, help="A coefficient whose scaled confidence set a concern calls for.")
@click.option("--calibrated-set", multiple=True, help="The same for the calibrated set of FactorML.")
@click.option("--confidence-set", multiple=True, help="A coefficient whose S set, for weak instruments, to add.")
@click.option("--sets", is_flag=True, help="Put the confidence sets that the concerns recommend in the table.")
@click.option("--robustness", is_flag=True, help="Add a column for each refit that a referee would ask for.")
@click.option("--joint-test", multiple=True, help="A term whose coefficients to test together, such as C(region).")
@click.option("--predict", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file for x'b and the effects.")
@click.option("--series", help="The column that names the variable, in a file whose columns are periods.")
@click.option("--na-category/--na-missing", default=None, help="What NA means in a column of categories.")
@click.option("--na-values", multiple=True, help="A further mark of a missing value, such as -99. Repeat it for more.")
@click.option("--encoding", help="That of a text file, if it is neither Unicode nor Windows-1252.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the numbers do not show it.")
@click.option("--sheet", help="A workbook's sheet, if several have these columns.")
@click.option("--date-format", help="How the periods are written, as in %d/%m/%Y.")
@click.option(
    "--consecutive", is_flag=True, help="Each period follows the one before, whatever the labels say of gaps."
)
@click.option(
    "--format",
    type=click.Choice(["text", "csv", "json", "latex", "markdown", "html", "word", "excel"], case_sensitive=False),
    help="[default: by the suffix of --out, or text]",
)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="A file to write, in place of printing.")
@click.option("--statistics", help="A table's rows below the coefficients, with commas between, as in nobs,rsquared.")
@click.option("--caption", help="A table's title.")
@click.option("--note", multiple=True, help="A note to add below a table.")
@click.option("--no-notes", is_flag=True, help="Leave out the table's own notes.")
@click.option("--booktabs", is_flag=True, help="Use that package's rules in a LaTeX table.")
@click.option("--device", help="cpu or gpu. [default: JAX's own choice]")
@click.option("--quiet", is_flag=True, help="No progress on standard error.")
def fit(**options: Any) -> None:
    """Fit a formula to a CSV, TSV, Excel, Stata or Parquet file with a row for each unit and period."""
    from jaxpanel.cli.fit_command import run_fit

    run_fit(**options)


@main.command(cls=_Command)
@click.option("--replications", default=500, show_default=True, type=click.IntRange(min=2), help="Draws in the study.")
def demo(replications: int) -> None:
    """Fit the bundled wage panel, then run a short Monte Carlo study."""
    from jaxpanel.cli.demo import run_demo

    run_demo(replications)


@main.command(cls=_Command)
@click.argument("path", metavar="CONFIG", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The study's folder. Run again to resume it."
)
@click.option("--replications", type=click.IntRange(min=1), help="Draws in each cell, in place of the config's number.")
@click.option("--seed", type=click.IntRange(min=0), help="In place of the config's seed.")
@click.option("--threads", type=click.IntRange(min=1), help="Chunks to run at once. [default: one for each core]")
@click.option("--device", help="cpu or gpu. [default: JAX's own choice]")
@click.option("--batch-size", type=click.IntRange(min=1), help="Draws to run side by side. [default: 1 on CPU]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers should run the chunks.")
@click.option("--quiet", is_flag=True, help="No progress on standard error.")
def run(**options: Any) -> None:
    """Run the Monte Carlo study that a TOML file describes."""
    from jaxpanel.cli.run_command import run_config

    run_config(**options)
