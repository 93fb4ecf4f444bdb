"""The option ``extra_moments``: add a user's moments to the candidates that an estimator has set up."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxpanel._arrays import ByUnit, Nested
from jaxpanel._runtime import float64
from jaxpanel.engine.criteria import Moments
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.extended import AddedMoments, Extended, level_errors
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import size_of
from jaxpanel.engine.objective import Objective
from jaxpanel.engine.probes import generic_point
from jaxpanel.engine.sample import sample_of
from jaxpanel.errors import FunctionError, OptionError, listing
from jaxpanel.estimators.user import soundness
from jaxpanel.estimators.user.parameters import FrozenMapping
from jaxpanel.estimators.user.user_function import FOR_RANDOMNESS, Unit, explaining_failure, moment_names, named_arrays
from jaxpanel.formulas.equations import Equations, selection
from jaxpanel.formulas.expressions import Call, Column, Expression, Number
from jaxpanel.formulas.host_arrays import HostArrays
from jaxpanel.formulas.precision import to_given
from jaxpanel.formulas.rows import Calendar, Raw, Recipe, Whole
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.selection.setup import Candidate, Description, Details, Setup
from jaxpanel.solvers import rank
from jaxpanel.solvers.multistart import Schedule
from jaxpanel.tracing.derivatives import may_mislead
from jaxpanel.tracing.evaluation import evaluate
from jaxpanel.tracing.fingerprint import Fingerprinted
from jaxpanel.tracing.guards import check_function

ExtraMoments: TypeAlias = Mapping[str, Callable[[Any, Unit], Any]] | None
_NOUN = "function in extra_moments"
_SPANNED = "moment is zero or collinear with earlier ones"


def named_functions(name: str, value: object) -> FrozenMapping | None:
    """Check the option, and return it in a form that can be hashed."""
    if not isinstance(value, Mapping) or not all(isinstance(key, str) and callable(f) for key, f in value.items()):
        raise OptionError(
            f'{name} must be a dict of functions, such as {{"mine": lambda params, unit: unit.errors * unit["z"]}}.'
        )
    return FrozenMapping(value) if value else None


def with_extra_moments(functions: ExtraMoments, levels: Equations, setup: Setup) -> Setup:
    """Add the functions' moments to each candidate. The rungs share their equations, so the first judges for all."""
    if not functions:
        return setup
    panel, first = levels.panel, setup.candidates[0]
    if isinstance(first.program, GMMProgram) and (first.program.weighting, first.program.cov) == _HOMOSKEDASTIC:
        raise OptionError('After one step, cov="classical" does not hold for extra_moments. Leave cov out.')
    call, columns, names, groups = _traced(functions, levels)
    whole = Whole(_terms(levels), tuple(x.expression for x in selection(panel)), tuple(map(Column, columns)))
    recipes = {c.recipe: dataclasses.replace(cast(Recipe, c.recipe), whole=whole) for c in setup.candidates}
    hosts = {own: HostArrays(panel, recipe, False, False, None) for own, recipe in recipes.items()}
    arrays = {own: host.data for own, host in hosts.items()}

    is_present, is_kept = _checked(call, first, hosts[first.recipe], names)
    lost = [group for group in functions if not is_kept[groups == group].any()]
    idle = [
        f"extra_moments[{group!r}] adds nothing, since "
        + ("the other moments span it." if is_present[groups == group].any() else "every unit lacks its moments.")
        for group in lost
    ]
    added = AddedMoments(call, tuple(np.flatnonzero(is_kept).tolist()))
    removed = dict.fromkeys(names[is_present & ~is_kept].tolist(), _SPANNED)

    def extended(candidate: Candidate) -> Candidate:
        candidate = dataclasses.replace(
            candidate, notes=(*candidate.notes, *idle), warnings=(*candidate.warnings, *idle)
        )
        if not added.kept:
            return candidate
        program, whitener = cast(GMMProgram, candidate.program), candidate.inputs.whitener
        objective = Extended.of(cast(InstrumentedMoments, program.objective), added, program.weighting == "one-step")
        if whitener is not None:
            whitener = block_diag(whitener, objective.is_one_step * np.eye(objective.n_added))
        search = program.search if program.examiner else _FromBuiltIn()
        return dataclasses.replace(
            candidate,
            recipe=recipes[candidate.recipe],
            data=arrays[candidate.recipe],
            program=dataclasses.replace(program, objective=objective, search=search, can_idle=False),
            inputs=candidate.inputs._replace(whitener=whitener),
            n_moments=(candidate.n_moments or 0) + objective.n_added,
            description=_WithAdded(candidate.description, names[is_kept], groups[is_kept], removed),
        )

    return dataclasses.replace(setup, candidates=tuple(map(extended, setup.candidates)))


_HOMOSKEDASTIC = ("one-step", "classical")


@dataclass(frozen=True)
class _FromBuiltIn:
    """Starts a linear model from the first step of its own moments."""

    def starts(self, objective: Objective, statistics: Nested, inputs: Inputs) -> tuple[Array, Schedule]:
        assert isinstance(objective, Extended)
        root = objective.base.instrument_root(statistics.sample, generalised=True)
        return objective.pooled_estimate(root, statistics.built_in)["beta"][None], Schedule.plain(jnp.ones(1, bool))


def _terms(levels: Equations) -> tuple[Expression, ...]:
    """Return the outcome and the regressors. A recentred one gets back any part that the unit effects absorb."""
    names, terms = levels.names, [x.expression for x in levels.regressors]
    basis = to_given(names, levels.shifts)
    for name, other, multiple in levels.shifts:
        if name in names and other.name not in names:
            for at in np.flatnonzero(row := multiple * basis[names.index(name)]):
                terms[at] = Call("add", (terms[at], Call("multiply", (Number(float(row[at])), other.expression))))
    return (levels.outcome.expression, *terms)


def _traced(
    functions: Mapping[str, Callable[[Any, Unit], Any]], levels: Equations
) -> tuple[Fingerprinted, list[str], np.ndarray, np.ndarray]:
    """Return the functions as one, the columns that they read, and each moment's name and group."""
    panel, coefficients, columns = levels.panel, levels.names, list[str]()
    basis, length = to_given(coefficients, levels.shifts), panel.n_periods

    def parts(group: str, errors: Array, beta: Array, read: Callable[[str], Array]) -> dict[str, Array]:
        params = dict(zip(coefficients, basis @ beta, strict=True))
        unit = Unit(lambda name: (read(name), ~jnp.isnan(read(name))), errors=errors)
        return named_arrays(_NOUN, functions[group](params, unit), group, allow_empty=True)

    def call(errors: Array, beta: Array, table: Array) -> Array:
        found = (parts(group, errors, beta, lambda name: table[:, columns.index(name)]) for group in functions)
        return jnp.concatenate([jnp.zeros(0), *(array.ravel() for own in found for array in own.values())])

    names, groups = list[str](), list[str]()

    def discover(group: str, errors: Array, beta: Array) -> None:
        def read(name: str) -> Array:
            panel[name]
            columns.extend({name} - set(columns))
            return errors

        names.extend(own := moment_names({name: x.shape for name, x in parts(group, errors, beta, read).items()}))
        groups.extend([group] * len(own))

    with float64():
        errors, beta = (jax.ShapeDtypeStruct((size,), jnp.float64) for size in (length, len(coefficients)))
        for group in functions:
            with explaining_failure(f"function extra_moments[{group!r}]", "coefficients", coefficients, (length,)):
                jax.eval_shape(lambda *arrays, group=group: discover(group, *arrays), errors, beta)
        traced = Fingerprinted.of(call, errors, beta, jax.ShapeDtypeStruct((length, len(columns)), jnp.float64))
    return traced, columns, np.array(names, dtype=object), np.array(groups, dtype=object)


def _checked(call: Fingerprinted, candidate: Candidate, host: HostArrays, names: np.ndarray) -> tuple[np.ndarray, ...]:
    """Check the functions. Mark the moments that some unit has, and those of them that the others do not span."""
    if not len(names):
        return (np.zeros(0, dtype=bool),) * 2
    base = cast(InstrumentedMoments, candidate.program.objective)
    objective = Extended.of(base, AddedMoments(call, tuple(range(len(names)))), True)
    probes = [evaluate(_probe, objective, host.data, generic_point(size_of(base.shapes), seed)) for seed in range(2)]
    (covariance, counts, beta), (_, other_counts, _) = probes
    some = cast(Calendar, host.first_slice.calendar)
    errors = some.v[..., 0] - some.v[..., 1:] @ beta
    traced = check_function(_NOUN, call, FOR_RANDOMNESS, (errors, beta, some.columns), (0, None, 0))
    if (is_broken := ~np.isfinite(np.diag(covariance)[-len(names) :]) | (counts != other_counts)).any():
        raise FunctionError(
            f"The added moment {listing(list(names[is_broken]))} is infinite, or is NaN for some coefficients and not "
            "for others. Look for a division by zero, or the log or root of a negative error."
        )
    if may_mislead(traced, [True, True, False]):
        steps = np.outer([-0.3, 0.3], np.abs(beta) + 0.1)
        found = soundness.jump(cast(Any, objective.added), some, beta, steps, per_moment=True)
        if found is not None:
            raise FunctionError(
                f"The added moment {names[found.output]} has a step, such as errors < 0, which its derivative misses. "
                "Smooth it, as in jax.nn.sigmoid(-errors / h) with a small bandwidth h."
            )
    # With few units, some moments would be spanned for that reason alone.
    among = slice(None) if 2 * len(covariance) < candidate.n_units else slice(-len(names), None)
    return counts > 0, np.any([rank.independent(own[among, among])[-len(names) :] for own, *_ in probes], axis=0)


def _probe(objective: Extended, data: ByUnit, generic: Array) -> tuple[Array, Array, Array]:
    """Near the pooled slopes, return the moments' covariance, how many units have each added one, and those slopes."""
    moments, k = Moments.of(objective, sample_of(data), centered=True), objective.n_reported
    root = objective.base.instrument_root(moments.sample, generalised=True)
    beta = objective.pooled_estimate(root, moments.statistics.built_in)["beta"] * (1 + 0.2 * generic[:k])

    def has(unit: Raw) -> Array:
        errors, is_seen = level_errors({"beta": beta}, unit.calendar)
        return ~jnp.isnan(
            objective.added.call.function(jnp.where(is_seen, errors, jnp.nan), beta, unit.calendar.columns)
        )

    return moments.covariance(generic.at[:k].set(beta)), moments.sample.mean(has), beta


@dataclass(frozen=True, eq=False)
class _WithAdded:
    built_in: Description
    names: np.ndarray
    groups: np.ndarray
    removed: dict[str, str]

    def details(self, estimate: Estimate) -> Details:
        details = self.built_in.details(estimate)
        before, after = np.zeros(len(details.instruments), dtype=bool), np.zeros(len(self.names), dtype=bool)
        own = {group: self.groups == group for group in dict.fromkeys(self.groups)}
        if taken := own.keys() & details.subsets.keys():
            raise OptionError(f"extra_moments names {taken.pop()!r}, as the fit does some instruments. Rename it.")
        return dataclasses.replace(
            details,
            instruments=[*details.instruments, *self.names],
            instrument_groups=details.instrument_groups | {group: int(marks.sum()) for group, marks in own.items()},
            dropped=dataclasses.replace(details.dropped, columns=details.dropped.columns | self.removed),
            subsets={name: np.append(marks, after) for name, marks in details.subsets.items()}
            | {group: np.append(before, marks) for group, marks in own.items()},
            added=tuple(own),
        )
