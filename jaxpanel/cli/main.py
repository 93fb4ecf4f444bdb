"""The ``jaxpanel`` command. Each subcommand imports JAX only when it runs, so that help is quick."""

import warnings
from pathlib import Path
from typing import Any

import click

from jaxpanel import __version__
from jaxpanel.errors import JaxpanelError


class _Commands(click.Group):
    """Reports a user's mistake and any warning as a message, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except JaxpanelError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxpanel")
def main() -> None:
    """Estimate short panels whose errors hold unobserved common factors."""


@main.command()
@click.option("--replications", default=500, show_default=True, type=click.IntRange(min=2), help="Draws in the study.")
def demo(replications: int) -> None:
    """Fit the bundled wage panel, then run a short Monte Carlo study."""
    from jaxpanel.cli.demo import run_demo

    run_demo(replications)


@main.command()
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
def run(**options: Any) -> None:
    """Run the Monte Carlo study that a TOML file describes."""
    from jaxpanel.cli.run import run_config

    run_config(**options)
