"""Run a Monte Carlo study: cell by cell, in chunks, in memory or into a folder."""

import os
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxpanel import _options
from jaxpanel._runtime import one_blas_thread
from jaxpanel.errors import OptionError
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.montecarlo.cells import DesignSource, Grid, GridCell, grid_points, set_up_cell
from jaxpanel.montecarlo.chunk import Experiment
from jaxpanel.montecarlo.folder import StudyFolder, described, under_old_defaults
from jaxpanel.montecarlo.study import Study, build_study
from jaxpanel.montecarlo.workers import Chunk, Span, Workers


def monte_carlo(
    design: DesignSource,
    estimators: Mapping[str, Estimator] | Estimator,
    *,
    replications: int = 1000,
    seed: int = 0,
    grid: Grid | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    threads: int | None = None,
    device: Any = None,
    batch_size: int | None = None,
    memory_budget: int | None = None,
    executor: Executor | None = None,
) -> Study:
    """Draw many panels from a design, and fit each estimator to each of them.

    Drawing, solving and inference are one compiled program, built from the same function that ``fit`` runs.
    Replication r is ``design.sample(seed, r)``, wherever and however it runs. See docs/monte-carlo.md.

    Args:
        design: The data-generating process; with a grid, also a function from the grid's parameters to one.
        estimators: The estimators, by the names that the study should give them. All see the same draws.
        replications: How many panels to draw in each cell.
        seed: The seed of the draws.
        grid: The design's parameters to vary: a dict of lists to cross, or a list of dicts.
        out: A folder in which to store each chunk as it finishes. The same call resumes or extends the study.
        progress: Whether to show a progress bar on standard error.
        threads: How many chunks run at once. The default is the number of cores, or of accelerators.
        device: ``"cpu"``, ``"gpu"``, a JAX device or a list of them. The default is all of JAX's default kind.
        batch_size: How many replications run side by side under ``vmap``. The default is 1 on CPU.
        memory_budget: The bytes of each device from which to size the batch. The default is half an accelerator's.
        executor: Runs the chunks in place of the local threads, as Dask's ``client.get_executor()`` does.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
        >>> study.summary().index.tolist()
        [('within', 'x1'), ('within', 'x2')]
    """
    workers = Workers.of(device, threads, batch_size, memory_budget, executor)
    return run_study(design, estimators, replications, seed, grid, out, _options.flag("progress", progress), workers)


def run_study(
    design: DesignSource,
    estimators: Mapping[str, Estimator] | Estimator,
    replications: int,
    seed: int,
    grid: Grid | None,
    out: str | os.PathLike[str] | None,
    progress: bool,
    workers: Workers,
    config: str | None = None,
) -> Study:
    """Check every cell, and then run the replications that are not stored yet. ``config`` is text to record."""
    named = {type(estimators).__name__: estimators} if isinstance(estimators, Estimator) else estimators
    if not isinstance(named, Mapping) or not named or not all(isinstance(e, Estimator) for e in named.values()):
        raise OptionError('estimators must be a dict of named estimators, such as {"fivu": jp.FIVU("y ~ L(y) + x")}.')
    replications, seed = _options.count("replications", replications, 1), _options.seed("seed", seed)
    folder = None if out is None else StudyFolder(out)
    if folder is not None and folder.has_old_defaults:
        given, named = named, {name: under_old_defaults(estimator) for name, estimator in named.items()}
        if progress and any(named[name] != given[name] for name in named):
            print(f"{out} was begun under the defaults of an earlier release, and goes on under them.", file=sys.stderr)
    with one_blas_thread:
        cells = [set_up_cell(design, point, named, seed) for point in grid_points(grid)]
    facts = [cell.facts for cell in cells]
    if folder is not None:
        identity = {
            "seed": seed,
            "grid": [cell.facts["point"] for cell in cells],
            "design": [described(cell.design) for cell in cells],
            "truth": [cell.facts["truth"] for cell in cells],
            "estimators": [[str(name), described(estimator)] for name, estimator in named.items()],
        }
        folder.require(identity)
    done = [folder.read(index) if folder else {} for index in range(len(cells))]
    missing = [_missing(chunks, replications) for chunks in done]

    left = sum(stop - first for spans in missing for first, stop in spans)
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 5  # A log or a notebook keeps every update.
    with tqdm(
        total=left, desc="Monte Carlo", unit=" draws", disable=not progress, leave=False, mininterval=pause
    ) as bar:
        for index, cell in enumerate(cells):
            # Even a finished study checks one cell, since an edited function leaves no other trace.
            if missing[index] or index == 0:
                experiment = cell.experiment._replace(
                    batch_size=workers.width(cell.experiment, cell.arguments, replications)
                )
                _require_same_study(cell, experiment, done[index], workers, out)
            if folder is not None and index == 0:
                folder.begin(identity, facts, replications, config)
            for first, chunk in workers.run(experiment, cell.arguments, missing[index]) if missing[index] else ():
                if folder is not None:
                    folder.write(index, first, chunk)
                done[index][first] = chunk
                bar.update(len(chunk[0].status))
    return build_study(facts, done, replications, seed)


def _missing(chunks: Mapping[int, Chunk], replications: int) -> list[Span]:
    """Return the runs of replications that no chunk holds."""
    spans, reached = [], 0
    for first in sorted(chunks):
        spans.append((reached, min(first, replications)))
        reached = max(reached, first + len(chunks[first][0].status))
    return [(first, stop) for first, stop in [*spans, (reached, replications)] if first < stop]


def _require_same_study(
    cell: GridCell, experiment: Experiment, chunks: Mapping[int, Chunk], workers: Workers, out: object
) -> None:
    """Compute a stored replication again. Names and options cannot show that a user's function has changed."""
    if not chunks:
        return
    first = min(chunks)
    ((_, again),) = workers.run(experiment, cell.arguments, [(first, first + 1)])
    for facts, stored, fresh in zip(cell.facts["estimators"], chunks[first], again, strict=True):
        old, new = (np.concatenate([record.beta[0], record.std_error[0]]) for record in (stored, fresh))
        if old.shape != new.shape or (
            stored.status[0] == 0 and not np.allclose(new, old, rtol=1e-4, atol=0, equal_nan=True)
        ):
            raise OptionError(
                f"{out} holds another study: replication {first} of {facts['name']!r} now gives a different "
                "estimate, so the design or the estimator has changed. Choose a new folder."
            )
