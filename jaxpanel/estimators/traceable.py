"""An estimator as pure functions, for use under a user's own ``jit``, ``grad`` and ``vmap``."""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel._arrays import Alike, AnyArray, ByUnit, Nested
from jaxpanel._runtime import require_float64
from jaxpanel.data.panel import SELECTED, Panel, encoded
from jaxpanel.engine.criteria import Likelihood, Moments
from jaxpanel.engine.estimate import Estimate, Inputs, Optimum, Status
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import unflatten
from jaxpanel.engine.objective import LikelihoodObjective, MomentObjective
from jaxpanel.engine.sample import Sample, sample_of
from jaxpanel.errors import DataError, OptionError, listing
from jaxpanel.estimators.user.user_function import panel_of_unit
from jaxpanel.formulas.rows import Recipe, filled
from jaxpanel.programs.gmm_program import GMMProgram
from jaxpanel.programs.program import Program
from jaxpanel.programs.recipes import innermost
from jaxpanel.programs.solved import SolvedProblem
from jaxpanel.programs.solving import estimate_once, own_arrays

_NUISANCE = "_nuisance"


class TracedEstimate(NamedTuple):
    """What ``Traceable.estimate`` returns."""

    params: dict[str, Array]
    converged: Array


class Traceable:
    """A fitted model as pure JAX functions, which an estimator's ``traceable(panel)`` returns.

    Its methods need double precision, so call them within ``jax.enable_x64(True)``.

    Args:
        problem: The fit's compiled model and its solution, which ``traceable`` supplies.
        panel: The data of that fit.

    Attributes:
        params: The fitted coefficients by name, with any others, such as the factors, in the vector ``_nuisance``.
        columns: The (units, periods) array of each column that the model reads, NaN where missing.
        weights: A one for each unit.

    Example:
        >>> import jaxpanel as jp
        >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
        >>> pure.columns["union"].shape
        (545, 8)
    """

    def __init__(self, problem: SolvedProblem, panel: Panel) -> None:
        self._problem, self._program = problem, problem.program
        self.params = self._named(problem.optimum.theta)
        self._grids = {name: encoded(panel, name).values for name in problem.recipe.columns}
        self.columns = {name: grid for name, grid in self._grids.items() if name != SELECTED}
        self.weights = np.ones(panel.n_units)

    def estimate(
        self, columns: Mapping[str, AnyArray] | None = None, weights: AnyArray | None = None
    ) -> TracedEstimate:
        """Run the whole estimator from its default starts. Derivatives of any order pass through the optimum.

        Args:
            columns: Arrays of shape (units, periods), by name, that replace any of the panel's columns.
            weights: A frequency weight for each unit. By default, one.

        Returns:
            A named tuple of the ``params`` by name, and whether the solve ``converged``.

        Example:
            >>> import jax
            >>> import jaxpanel as jp
            >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
            >>> with jax.enable_x64(True):
            ...     print(f"{jax.jit(pure.estimate)().params['union']:.3f}")
            0.070
        """
        arrays, sample = self._data(columns, weights)
        found = self._estimate(arrays, sample)
        theta = self._program.differentiable(sample, self._problem.inputs, found.optimum)
        return TracedEstimate(self._named(theta), found.status == jnp.int32(Status.CONVERGED))

    def covariance(self, columns: Mapping[str, AnyArray] | None = None, weights: AnyArray | None = None) -> Array:
        """Estimate the coefficients' covariance. It has derivatives like ``estimate``, and is never the bootstrap's.

        Args:
            columns: Arrays of shape (units, periods), by name, that replace any of the panel's columns.
            weights: A frequency weight for each unit. By default, one.

        Returns:
            A matrix in the order of ``params``.

        Example:
            >>> import jax
            >>> import jaxpanel as jp
            >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
            >>> with jax.enable_x64(True):
            ...     print(jax.eval_shape(pure.covariance).shape)
            (2, 2)
        """
        arrays, sample = self._data(columns, weights)
        program, found = self._program, self._estimate(arrays, sample)
        cov = _covariance((program, self._problem.inputs), sample, found.optimum, found.cov)
        return cov if program.to_given is None else jnp.asarray(program.basis @ cov @ program.basis.T)

    def objective(
        self,
        params: Mapping[str, AnyArray],
        columns: Mapping[str, AnyArray] | None = None,
        weights: AnyArray | None = None,
    ) -> Array:
        """Evaluate the criterion, of which ``result.criterion`` is the least value.

        A GMM weight is that of the fit's last step, held fixed unless it is continuously updated.

        Args:
            params: The parameters by name, shaped like the attribute ``params``.
            columns: Arrays of shape (units, periods), by name, that replace any of the panel's columns.
            weights: A frequency weight for each unit. By default, one.

        Returns:
            Minus the log-likelihood, or N times the GMM criterion.

        Example:
            >>> import jax
            >>> import jaxpanel as jp
            >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
            >>> with jax.enable_x64(True):
            ...     print(f"{jax.jit(pure.objective)(pure.params):.3f}")
            0.000
        """
        theta, program, sample = self._vector(params), self._program, self._data(columns, weights)[1]
        if isinstance(program.objective, LikelihoodObjective):
            likelihood = Likelihood.of(program.objective, sample)
            return -likelihood.sample.size * likelihood.mean(theta)
        assert isinstance(program, GMMProgram)
        moments, fitted = (
            Moments.of(program.objective, s, program.centered) for s in (sample, self._data(None, None)[1])
        )
        if program.weighting == "one-step":
            root = program.first_root(fitted, self._problem.inputs)
        elif program.weighting == "cue":
            root = moments.efficient_root(theta)
        else:
            root = fitted.efficient_root(jnp.asarray(self._problem.optimum.weighted_at))
        return moments.sample.size * jnp.sum((root @ moments.mean(theta)) ** 2)

    def moments(
        self,
        params: Mapping[str, AnyArray],
        columns: Mapping[str, AnyArray] | None = None,
        weights: AnyArray | None = None,
    ) -> Array:
        """Evaluate each unit's moments, or for a likelihood its scores.

        Args:
            params: The parameters by name, shaped like the attribute ``params``.
            columns: Arrays of shape (units, periods), by name, that replace any of the panel's columns.
            weights: A frequency weight for each unit. By default, one.

        Returns:
            An array with a row for each unit. A unit that is left out has zeros.

        Example:
            >>> import jax
            >>> import jaxpanel as jp
            >>> pure = jp.Within("lwage ~ union + married").traceable(jp.datasets.wages())
            >>> with jax.enable_x64(True):
            ...     print(jax.jit(pure.moments)(pure.params).shape)
            (545, 2)
        """
        theta, objective, raw = self._vector(params), self._program.objective, self._data(columns, weights)[1]
        if isinstance(objective, MomentObjective):
            moments = Moments.of(objective, raw, centered=False)
            sample, of_unit = moments.sample, moments.of_unit
        else:
            assert isinstance(objective, LikelihoodObjective)
            likelihood = Likelihood.of(objective, raw)
            sample, of_unit = likelihood.sample, jax.grad(likelihood.of_unit)
        return jnp.where(sample.weights[:, None] > 0, sample.map(functools.partial(of_unit, theta)), 0.0)

    def unit_moments(self, params: Mapping[str, AnyArray], unit: Any) -> Array:
        """Evaluate a built-in estimator's moments within a function for ``GMM``.

        They hold for this panel's periods alone. To add moments and keep the estimator's weight and tests, use its
        option ``extra_moments``.

        Args:
            params: The parameters by name, shaped like the attribute ``params``.
            unit: The second argument of your moment function.

        Returns:
            That unit's moments, as a vector.

        Example:
            >>> import jaxpanel as jp
            >>> base = jp.DifferenceGMM("lwage ~ L(lwage)", collapse=True).traceable(jp.datasets.wages())
            >>> def moments(params, unit):
            ...     error = unit["lwage"][1:] - params["L1.lwage"] * unit["lwage"][:-1]
            ...     return base.unit_moments(params, unit), error[-1] * (error[1] - error[0])
            >>> model = jp.GMM(moments, start=base.params)
        """
        objective, recipe = self._program.objective, innermost(self._problem.recipe)
        if not isinstance(objective, InstrumentedMoments) or not isinstance(recipe, Recipe):
            raise OptionError("unit_moments is for difference, system and factor GMM. Write others yourself.")
        if objective.structure.demean:
            raise OptionError("Period intercepts tie a unit's moments to the other units. Set time_effects=False.")
        if SELECTED in recipe.columns:
            raise OptionError("unit_moments cannot follow a where= that picks periods. Use extra_moments.")
        self._require_same_periods(unit)
        grids = {name: jnp.where(unit.observed(name), unit[name], jnp.nan)[None, :] for name in recipe.columns}
        rows = filled(recipe.arrays(grids), objective.structure.complete_units)
        return objective.unit_moments(
            unflatten(self._vector(params), objective.shapes), jax.tree.map(lambda a: a[0], rows)
        )

    def _require_same_periods(self, unit: Any) -> None:
        """The moments were laid out for the periods of one panel, and would pass over any others."""
        panel = panel_of_unit(unit)
        for name, own in self.columns.items():
            is_same = unit[name].shape == own.shape[1:]
            if not is_same or (
                panel is not None and (np.isnan(own).all(axis=0) & ~np.isnan(panel[name]).all(axis=0)).any()
            ):
                raise DataError(
                    f"unit_moments was laid out for {int((~np.isnan(own)).any(axis=0).sum())} periods of {name}, and "
                    "this panel has others. Call traceable on a panel with the same periods, or use the estimator's "
                    "option extra_moments, which suits any panel."
                )

    def _estimate(self, arrays: ByUnit, sample: Sample) -> Estimate:
        arrays, weights = lax.stop_gradient((arrays, sample.copies))
        return estimate_once(self._program, arrays, jax.tree.map(jnp.asarray, self._problem.inputs), weights)

    def _named(self, theta: Alike) -> dict[str, Any]:
        names = self._problem.names
        theta = theta if self._program.to_given is None else cast(Alike, self._program.basis @ theta)
        nuisance = {_NUISANCE: theta[len(names) :]} if len(theta) > len(names) else {}
        # JAX would sort the keys of a plain dict, and they would no longer match the rows of the covariance.
        return OrderedDict({name: theta[index] for index, name in enumerate(names)} | nuisance)

    def _vector(self, params: Mapping[str, AnyArray]) -> Array:
        require_float64("Traceable functions")
        if missing := [name for name in self.params if name not in params]:
            raise OptionError(f"params lacks {listing(missing)}. Start from the attribute params, which has them all.")
        theta = jnp.concatenate([jnp.ravel(jnp.asarray(params[name], dtype=float)) for name in self.params])
        return theta if self._program.to_given is None else jnp.linalg.solve(self._program.basis, theta)

    def _data(self, columns: Mapping[str, AnyArray] | None, weights: AnyArray | None) -> tuple[Nested, Sample]:
        """Return the program's arrays with its pilot's, and its own as a sample."""
        require_float64("Traceable functions")
        self._program.objective.require_unchanged()
        if unknown := [name for name in columns or () if name not in self.columns]:
            raise DataError(
                f"The model does not read {listing(unknown)}. Its columns are {listing(list(self.columns))}."
            )
        given = [(name, (columns or {}).get(name, own), own) for name, own in self.columns.items()]
        given.append(("weights", self.weights if weights is None else weights, self.weights))
        for name, array, own in given:
            if jnp.shape(array) != own.shape:
                raise DataError(f"{name} must have the shape {own.shape}, as in the fit, not {jnp.shape(array)}.")
        *grids, (_, weights) = ((name, jnp.asarray(array, dtype=float)) for name, array, _ in given)
        arrays = self._problem.recipe.arrays(self._grids | dict(grids))
        sample = sample_of(own_arrays(self._program, arrays), self._problem.inputs.sigma)
        return arrays, sample.with_copies(weights)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _covariance(fit: tuple[Program, Inputs], sample: Sample, optimum: Optimum, known: Array) -> Array:
    """Return the covariance that the solve gave. Only a derivative needs it to be computed again."""
    return known


@_covariance.defjvp
def _(fit: tuple[Program, Inputs], primals: Nested, tangents: Nested) -> tuple[Array, Array]:
    (program, inputs), (sample, optimum, known) = fit, primals

    def again(sample: Sample) -> Array:
        return program.covariance(sample, jax.tree.map(jnp.asarray, inputs), optimum)

    return _covariance(fit, sample, optimum, known), jax.jvp(again, (sample,), tangents[:1])[1]
