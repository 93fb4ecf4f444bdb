"""The ``jaxpanel`` command. Each subcommand imports JAX only when it runs, so that help is quick."""

from typing import Any

import click

from jaxpanel import __version__
from jaxpanel.errors import JaxpanelError


class _Commands(click.Group):
    """Reports a user's mistake as a message, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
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
