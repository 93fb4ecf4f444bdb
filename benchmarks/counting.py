"""Run a traced program while counting what it does one after another.

- ``steps`` are the solver's steps, however many lanes take each.
- ``tests`` are those of loops and branches, at which a GPU waits for the host.
- ``operations`` are array operations. Each is at most one kernel, since the compiler fuses many.
- ``unfused`` are the products, factorisations and sorts, which each launch a kernel or a library call of their own.
- ``flops`` are the arithmetic of the products and factorisations.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.interpreters import partial_eval

from jaxpanel.compiling.interpreter import inner_traces, is_call, is_random_draw, perform, scanned
from jaxpanel.engine.mapping import map_rows
from jaxpanel.solvers.lanes import STEP_SCOPE

NAMES = ("steps", "tests", "operations", "unfused", "flops")
FREE = ("reshape", "squeeze", "broadcast_in_dim", "stop_gradient", "optimization_barrier", "iota")
PER_CUBE = {"cholesky": 1 / 3, "lu": 2 / 3, "eigh": 9}


def counted(function, *example):
    """Return the compiled function from the arguments to the counts."""
    traced = jax.make_jaxpr(function)(*example)
    pruned, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    traced = jax.extend.core.ClosedJaxpr(pruned, traced.consts)
    options = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    compiled = jax.jit(lambda *leaves: _run(traced, leaves)[1], compiler_options=options)
    return lambda *arguments: dict(zip(NAMES, compiled(*jax.tree.leaves(arguments)).tolist(), strict=True))


def _tally(**counts):
    return jnp.array([int(counts.get(name, 0)) for name in NAMES])


def _flops(equation):
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return 2 * math.prod(equation.outvars[0].aval.shape) * math.prod(shapes[0][axis] for axis in summed)
    if name == "triangular_solve":
        return math.prod(shapes[1]) * shapes[0][-1]
    if name == "qr":
        return 2 * math.prod(shapes[0]) * shapes[0][-1]
    return PER_CUBE[name] * math.prod(shapes[0]) * shapes[0][-1] if name in PER_CUBE else 0


def _run(traced, arguments):
    jaxpr, total, own = traced.jaxpr, _tally(), dict.fromkeys(NAMES, 0)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atoms):
        return [jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if (entered := _enter(equation, read(equation.invars))) is not None:
            results, total = entered[0], total + entered[1]
        else:
            results, flops = perform(equation, read(equation.invars)), _flops(equation)
            own["operations"] += equation.primitive.name not in FREE
            own["unfused"] += bool(flops) or equation.primitive.name == "sort"
            own["flops"] += flops
        own["steps"] |= STEP_SCOPE in str(equation.source_info.name_stack)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), total + _tally(**own)


def _enter(equation, operands):
    """Run a call, a loop or a branch, and return its results and its counts. Return None for anything else."""
    name, options = equation.primitive.name, equation.params
    if name == "custom_vmap_call" or (is_call(equation) and not is_random_draw(equation)):
        return _run(inner_traces(equation)[0], operands)
    if name == "cond":
        branches = [lambda *given, branch=branch: _run(branch, given) for branch in options["branches"]]
        results, counts = lax.switch(operands[0], branches, *operands[1:])
        return results, counts + _tally(tests=1)
    if name == "while":
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def goes_on(state):
            return _run(options["cond_jaxpr"], [*operands[:first], *state])[0][0]

        def turn(carry):
            marks, (new, counts) = goes_on(carry[0]), _run(options["body_jaxpr"], [*operands[first:second], *carry[0]])
            kept = [
                jnp.where(marks.reshape(marks.shape + (1,) * (old.ndim - marks.ndim)), one, old)
                for one, old in zip(new, carry[0], strict=True)
            ]
            return kept, carry[1] + counts + _tally(tests=1)

        return lax.while_loop(lambda carry: goes_on(carry[0]).any(), turn, (operands[second:], _tally(tests=1)))
    if name == "scan":
        fixed, state, rows = scanned(equation, operands)

        def body(carry, row):
            results, counts = _run(options["jaxpr"], [*fixed, *carry[0], *row])
            return (results[: len(state)], carry[1] + counts), results[len(state) :]

        (state, counts), stacked = lax.scan(body, (state, _tally()), rows, options["length"], options["reverse"])
        return [*state, *stacked], counts
    return None


def study_work(job, lanes):
    """Return the function from the first of some draws to the counts of drawing and solving them, in one call each."""
    drawing, solving = job.programs(lanes)
    count_draws, count_solves = (counted(partial(map_rows, call[0]), *call[1:]) for call in (drawing, solving))
    draw, n_batches = jax.jit(partial(map_rows, drawing[0])), np.int64(lanes.slots // lanes.width)

    def work(first):
        numbers = drawing[1], first + drawing[2], n_batches
        counts = count_draws(*numbers), count_solves((draw(*numbers), *solving[1][1:]), solving[2], n_batches)
        return {name: sum(each[name] for each in counts) for name in NAMES}

    return work
