"""A long loop of specifications keeps only so many compiled programs."""

import gc
import weakref

import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel import _kept
from jaxpanel._runtime import keeping_programs, run


class Options:
    """Stands for the static part of a program, which lives as long as any trace of it does."""


def double(_, x):
    return 2 * x


@pytest.fixture(autouse=True)
def _few_places(monkeypatch):
    for name, value in {"_USUAL": 3, "_MOST": 8, "_programs": {}, "_forgotten": set(), "_missed": set()}.items():
        monkeypatch.setattr(_kept, name, value)
    run(double, "often", np.ones(2))


def test_the_program_unused_for_longest_is_freed(compiles):
    functions = weakref.WeakSet()
    for number in range(6):
        run(double, number, np.ones(2))
        run(double, "often", np.ones(2))
        functions |= {program.function for program in _kept._programs.values()}
    gc.collect()
    assert (len(compiles), len(functions)) == (6, 3)


def test_a_loop_over_more_programs_than_that_soon_stops_compiling(compiles):
    for _ in range(3):
        compiles.clear()
        for number in range(6):
            run(double, number, np.ones(2))
    assert compiles == []


def test_what_jax_itself_keeps_is_freed_in_time():
    alive = weakref.WeakSet()
    for _ in range(14):
        alive.add(options := Options())
        run(double, options, np.ones(2))
    assert len(alive) < 8


def test_a_study_with_more_programs_than_that_compiles_each_once(monkeypatch, compiles):
    monkeypatch.setattr(_kept, "_USUAL", 1)
    design = jp.designs.ImAhnSchmidtWooldridge(n_units=21, n_periods=3)
    models = {"within": jp.Within("y ~ x1"), "pooled": jp.PooledOLS("y ~ x1")}
    jp.monte_carlo(design, models, replications=1, progress=False)
    compiles.clear()
    jp.monte_carlo(design, models, replications=40, progress=False)
    assert compiles == []


def test_a_study_that_makes_jax_forget_its_traces_keeps_all_its_own(compiles):
    design, model = jp.designs.ImAhnSchmidtWooldridge(n_units=21, n_periods=3), jp.Within("y ~ x1")
    _kept._forgotten.update(range(_kept._MOST))
    with keeping_programs:
        jp.monte_carlo(design, model, replications=1, progress=False)
        compiles.clear()
        jp.monte_carlo(design, model, replications=1, progress=False)
    assert (_kept._forgotten, compiles) == (set(), [])
