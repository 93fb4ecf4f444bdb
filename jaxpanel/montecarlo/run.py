"""Run a Monte Carlo study in chunks, in memory or into a folder."""

import contextlib
import functools
import os
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from jaxpanel import _options
from jaxpanel._devices import on_device
from jaxpanel._memory import explaining_exhaustion, require_room
from jaxpanel._progress import progress_bar
from jaxpanel._runtime import keeping_programs, one_blas_thread
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.cells import DesignSource, Grid, set_up_cells
from jaxpanel.montecarlo.design import BuiltInDesign
from jaxpanel.montecarlo.folder import StudyFolder, described, under_old_defaults, with_papers_gaps
from jaxpanel.montecarlo.line_up import EstimatorSource, Named, named
from jaxpanel.montecarlo.resuming import missing_spans, require_same_cell
from jaxpanel.montecarlo.study import COLUMNS, Study, build_study
from jaxpanel.montecarlo.truth import warn_if_left_behind
from jaxpanel.montecarlo.uncompiled import Tests
from jaxpanel.montecarlo.workers import Workers


def monte_carlo(
    design: DesignSource,
    estimators: EstimatorSource,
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
    tests: Tests | None = None,
) -> Study:
    """Draw many panels from a design, and fit each estimator to each of them.

    Each replication gives what ``fit`` would on that draw. Replication r is ``design.sample(seed, r)``, wherever and
    however it runs.

    Args:
        design: The data-generating process: one of ``jp.designs``, or a ``Design``. With a grid, it may be a function
            from the grid's parameters to a ``Design``.
        estimators: The estimators, by the names that the study should give them. All see the same draws. With
            a grid, it may be a function from the grid's parameters to such a dict.
        replications: How many panels to draw in each cell.
        seed: The seed of the draws.
        grid: The parameters to vary, of the design or of that function: a dict of lists to cross, or a list of
            dicts.
        out: A folder in which to store each chunk as it finishes. The same call resumes or extends the study.
            One study at a time can run in it.
        progress: Whether to show a progress bar on standard error.
        threads: How many chunks of replications run at once. The default is the number of cores, or of GPUs.
        device: ``"cpu"``, ``"gpu"``, a JAX device or a list of them. The default is all of JAX's default kind.
        batch_size: How many replications run side by side. On a GPU the default is as many as ``memory_budget`` allows.
            A CPU gains little from batches, and its default is 1.
        memory_budget: The bytes of each device that a batch may use. The default is half a GPU's memory.
        executor: Runs the chunks elsewhere, in place of the local threads: Dask's ``client.get_executor(pure=False)``,
            or any ``concurrent.futures.Executor`` that does not fork.
        tests: Tests to record in each replication, by name, such as
            ``{"wald": lambda fits: fits["gmm"].wald_test("x = 0.5")}``. Each function is given the results by the
            estimators' names, with the attributes ``panel``, ``truth``, ``cell`` and ``number``. It returns a test, a
            p-value, or a tuple of a statistic and its p-value. See ``Study.rejection_rates``.

    Returns:
        A ``Study``. Start with its ``summary()``.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, {"within": jp.Within("y ~ x1 + x2")}, replications=50, progress=False)
        >>> study.summary().index.tolist()
        [('within', 'x1'), ('within', 'x2')]
    """
    workers = Workers.of(device, threads, batch_size, memory_budget, executor)
    progress = _options.flag("progress", progress)
    return run_study(design, estimators, replications, seed, grid, out, progress, workers, tests=tests)


@explaining_exhaustion(
    "Lower batch_size, memory_budget or threads, or draw fewer units or periods, or use fewer moments. A study with an "
    "out folder keeps its finished chunks, and the same call resumes it."
)
def run_study(
    design: DesignSource,
    estimators: EstimatorSource,
    replications: int,
    seed: int,
    grid: Grid | None,
    out: str | os.PathLike[str] | None,
    progress: bool,
    workers: Workers,
    config: str | None = None,
    tests: Tests | None = None,
) -> Study:
    """Check every cell, and then run the replications that are not stored yet. ``config`` is text to record."""
    estimators = estimators if callable(estimators) else named(estimators)
    if not isinstance(tests := tests or {}, Mapping) or not all(
        isinstance(n, str) and callable(t) for n, t in tests.items()
    ):
        raise OptionError(
            'tests must be a dict of functions, such as {"t": lambda fits: fits["gmm"].wald_test("x = 0")}.'
        )
    replications, seed = _options.count("replications", replications, 1), _options.seed("seed", seed)
    with contextlib.nullcontext() if out is None else StudyFolder(out).held() as folder, keeping_programs:
        return _run_checked(design, estimators, replications, seed, grid, folder, progress, workers, config, tests)


def _as_begun(folder: StudyFolder | None, said: dict[str, None], estimators: Named) -> Named:
    """Give the estimators the defaults under which the folder was begun, and add to what is to be ``said`` of that."""
    if folder is None:
        return estimators
    for applies, change, words in (
        (folder.has_old_defaults, under_old_defaults, "the defaults of an earlier release, and goes on under them"),
        (folder.has_papers_gaps, with_papers_gaps, 'attrition="random", which any draw with gaps keeps'),
    ):
        if applies and (changed := {name: change(own) for name, own in estimators.items()}) != dict(estimators):
            estimators, said[f"{folder.path} was begun under {words}."] = changed, None
    return estimators


def _run_checked(
    design: DesignSource,
    estimators: EstimatorSource,
    replications: int,
    seed: int,
    grid: Grid | None,
    folder: StudyFolder | None,
    progress: bool,
    workers: Workers,
    config: str | None,
    tests: Tests,
) -> Study:
    out, said = None if folder is None else folder.path, dict[str, None]()
    with one_blas_thread, on_device(workers.devices[0]):
        cells = set_up_cells(design, grid, estimators, tests, seed, functools.partial(_as_begun, folder, said))
    for message in said if progress else ():
        print(message, file=sys.stderr)
    n_rows = replications * sum(len(each["parameters"]) for cell in cells for each in cell.facts["estimators"])
    require_room(len(COLUMNS) * n_rows, f"The table of {replications:,} replications", "Lower replications.")
    if tests and (taken := {"test", "stat", "pval"} & set(cells[0].facts["point"])):
        raise OptionError(
            f"The table of tests has a column {taken.pop()!r}. Give that parameter of the grid another name."
        )
    facts = [cell.facts for cell in cells]
    identity = {
        "seed": seed,
        "grid": [cell.facts["point"] for cell in cells],
        "design": [described(cell.design) for cell in cells],
        "truth": [cell.facts["truth"] for cell in cells],
        "estimators": [
            [str(name), described(estimator)]
            for cell in cells[: None if callable(estimators) else 1]
            for name, estimator in cell.estimators.items()
        ],
        "tests": list(tests),
    }
    if folder is not None:
        folder.require(identity)
    done = [folder.read(index) if folder else {} for index in range(len(cells))]
    missing = [missing_spans(chunks, replications) for chunks in done]

    run = functools.partial(workers.run, replications=replications)
    if folder is not None:
        for index, stored in enumerate((folder.manifest() or {}).get("cells", ())):
            require_same_cell(cells[index].job, facts[index], stored, done[index], not missing[index], run, out)
    if tests and not done[0]:  # A mistake in a test shows before the folder is begun.
        list(run([(cells[0].job, [(0, 1)])]))
    if folder is not None:
        folder.begin(identity, facts, [bool(chunks) for chunks in done], replications, config)

    left = sum(stop - first for spans in missing for first, stop in spans)
    finished = run([(cell.job, spans) for cell, spans in zip(cells, missing, strict=True)])
    with progress_bar("Monte Carlo", left, progress, unit=" draws") as bar, contextlib.closing(finished):
        for index, first, chunk in finished:
            if folder is not None:
                folder.write(index, first, chunk)
            done[index][first] = chunk
            bar.update(chunk.size)
    study = build_study(facts, done, replications, seed)
    if not isinstance(cells[0].design, BuiltInDesign):
        warn_if_left_behind(study)
    return study
