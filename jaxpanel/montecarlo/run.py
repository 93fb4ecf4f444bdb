"""Run a Monte Carlo study in chunks, on every core."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from tqdm import tqdm

from jaxpanel import _options
from jaxpanel._runtime import available_cores, compiled, float64, one_blas_thread
from jaxpanel.data.panel import as_panel
from jaxpanel.errors import ConvergenceWarning, JaxpanelError, OptionError, warn
from jaxpanel.estimators.base import Estimator
from jaxpanel.montecarlo.chunk import Arguments, Experiment, Record, run_chunk
from jaxpanel.montecarlo.design import Design, check_seed
from jaxpanel.montecarlo.study import Study, tabulate

_ACCELERATOR_BATCH = 256


def monte_carlo(
    design: Design,
    estimators: Mapping[str, Estimator] | Estimator,
    *,
    replications: int = 1000,
    seed: int = 0,
    batch_size: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Study:
    """Draw many panels from a design, and fit each estimator to each of them.

    Drawing, solving and inference are one compiled program, built from the same function that ``fit`` runs.
    Replication r is ``design.sample(seed, r)``, whatever the batch size and the number of threads.

    Args:
        design: The data-generating process.
        estimators: The estimators, by the names that the study should give them. All see the same draws.
        replications: How many panels to draw.
        seed: The seed of the draws.
        batch_size: How many replications run side by side under ``vmap``. The default is 1 on CPU, where a
            batch only makes every solve wait for the slowest, and 256 on an accelerator.
        threads: How many chunks run at once. The default is the number of cores.
        progress: Whether to show a progress bar on standard error.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.ProjectionGMM("y ~ L(y) + x", factors=1, time_effects=False)
        >>> study = jp.monte_carlo(jp.designs.Hayakawa(), {"projection": model}, replications=50, progress=False)
        >>> study.summary().index.tolist()
        [('projection', 'L1.y'), ('projection', 'x')]
    """
    if not isinstance(design, Design):
        raise OptionError(
            f"design must be a jp.Design or one of jp.designs, called with its parameters; got {design!r}."
        )
    named = {type(estimators).__name__: estimators} if isinstance(estimators, Estimator) else estimators
    if not isinstance(named, Mapping) or not named or not all(isinstance(e, Estimator) for e in named.values()):
        raise OptionError('estimators must be a dict of named estimators, such as {"fivu": jp.FIVU("y ~ L(y) + x")}.')
    replications, seed = _options.count("replications", replications, 1), check_seed(seed)
    threads = available_cores() if threads is None else _options.count("threads", threads, 1)
    if batch_size is None:
        batch_size = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    batch_size = min(_options.count("batch_size", batch_size, 1), replications)

    # Ranks cannot be traced, so the first draw fixes the layout of the moments for the whole study.
    pilot, setups = design.sample(seed, 0), {}
    for name, estimator in named.items():
        try:
            setups[name] = estimator._prepare(as_panel(pilot, None, None, estimator._fits_cross_sections))
        except JaxpanelError as error:
            raise type(error)(f"Estimator {name!r}, on the design's first draw: {error}") from error
        if len({candidate.names for candidate in setups[name].candidates}) > 1:
            raise OptionError(f"The coefficients of {name!r} depend on the number of factors. Fix it, with factors=.")
    sampler, numbers = design._sampler()
    experiment = Experiment(sampler, tuple(setup.plan for setup in setups.values()), batch_size)
    arguments = Arguments(numbers, tuple(setup.inputs for setup in setups.values()), np.int64(seed))
    records = _run(experiment, arguments, replications, threads, _options.flag("progress", progress))

    study = Study(*tabulate(setups, records), truth=design.truth, replications=replications, seed=seed)
    failures = study.diagnostics[~study.diagnostics["converged"]]
    for name, statuses in failures.groupby("estimator", sort=False)["status"]:
        warn(
            f"Estimator {name!r} did not converge in {len(statuses):,} of {replications:,} replications, which the "
            f"summary counts as failed. Most often, {statuses.mode()[0]}.",
            ConvergenceWarning,
        )
    blank = study.estimates[study.estimates["converged"] & study.estimates["std_error"].isna()]
    for (name, parameter), rows in blank.groupby(["estimator", "parameter"], sort=False):
        warn(
            f"Estimator {name!r} has no standard error for {parameter} in {len(rows):,} of {replications:,} "
            "replications, as on a bound. The summary's size and mean_se describe the others."
        )
    return study


def _run(
    experiment: Experiment, arguments: Arguments, replications: int, threads: int, progress: bool
) -> tuple[Record, ...]:
    # Several chunks for each thread even out their finishing times.
    n_batches = min(math.ceil(replications / experiment.batch_size / (8 * threads)), experiment.most_batches)
    size = n_batches * experiment.batch_size

    def chunk(first: int) -> tuple[Record, ...]:
        count = min(size, replications - first)
        with float64():
            records = compiled(run_chunk, "study")(
                experiment, arguments, np.int64(first), np.int64(math.ceil(count / experiment.batch_size))
            )
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], records)

    chunks = []
    with tqdm(total=replications, desc="Compiling", unit=" draws", disable=not progress, leave=False) as bar:
        with float64():
            arguments = jax.device_put(arguments)
        chunk(replications)  # An empty chunk compiles the program before the threads need it.
        bar.set_description("Monte Carlo", refresh=False)
        bar.reset()
        with one_blas_thread, ThreadPoolExecutor(threads) as pool:
            for records in pool.map(chunk, range(0, replications, size)):
                chunks.append(records)
                bar.update(len(records[0].status))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
