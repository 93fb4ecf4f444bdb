"""What ``jaxpanel run`` does."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

import click

from jaxpanel.cli.config import read_config
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.run import run_study
from jaxpanel.montecarlo.workers import Workers


def run_config(
    path: Path,
    out: Path,
    replications: int | None,
    seed: int | None,
    threads: int | None,
    device: str | None,
    batch_size: int | None,
    scheduler: str | None,
    quiet: bool,
) -> None:
    """Run the study that a config describes, and print its summary."""
    config = read_config(path)
    with _executor(scheduler) as executor:
        study = run_study(
            config.design,
            config.estimators,
            replications or config.replications,
            config.seed if seed is None else seed,
            config.grid,
            out,
            not quiet,
            Workers.of(device, threads, batch_size, None, executor),
            config.text,
            config.tests,
        )
    click.echo("\n".join(filter(None, [config.title, repr(study)])))
    counts = study.factor_counts()
    if (counts["share"] < 1).any():
        click.echo(
            f"\nShares of each number of factors\n{counts['share'].unstack(fill_value=0.0).round(3).to_string()}"
        )


@contextlib.contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise OptionError("--scheduler needs Dask. Install the [cluster] extra.") from error
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield client.get_executor(pure=False)
