"""The restricted factor IV estimator: Robertson and Sarafidis (2015), section 4."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes, error_moments, rotations
from jaxpanel.errors import OptionError
from jaxpanel.estimators.extra_moments import ExtraMoments, named_functions, with_extra_moments
from jaxpanel.estimators.factor.factor_setup import FactorGMM, all_candidates, factor_candidate, level_equations_of
from jaxpanel.estimators.factor.fivu import FIVUForms
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.expressions import Expression, date_of, lagged
from jaxpanel.formulas.grids import grid_of, is_time_invariant
from jaxpanel.formulas.layout import Source
from jaxpanel.formulas.products import CrossProducts, Products
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class FIVRModel(MomentModel):
    """FIVU's moments, eq. 3.1, under eq. 4.1: ``g^y_t - sum_k b_k g^k_t = Var(l) f_t``, where ``g^v_t = E[v_it l_i]``.

    The loadings are scaled so that Var(l) is the identity, apart from the unit effect's variance. The paper solves
    the restriction for f (eq. 4.24). Solving it for the outcome's g is equivalent, and leaves the moments
    affine in the other g.

    A node is one variable in one period, as an instrument or as a term of an equation. Each has a row of g, and the
    instruments come first. The block ``level`` holds the unit effect's variance or, under stationarity, its covariance
    with each variable.
    """

    terms: tuple[tuple[int, ...], ...]
    """For each equation, the nodes of its outcome and regressors."""
    n_nodes: int
    variables: tuple[int, ...] | None
    """Under stationarity, the variable of each instrument."""

    @property
    def shapes(self) -> Shapes:
        n_equations, stationary = self.structure.n_equations, self.variables is not None
        return {
            "beta": (self.structure.n_slopes,),
            "f": (n_equations, self.effects.n_factors),
            "g": (self.n_nodes - n_equations, self.effects.count - stationary),
            "level": (int(self.effects.unit_effects) if self.variables is None else max(self.variables) + 1,),
        }

    @property
    def linear(self) -> tuple[str, ...]:
        return ("g", "level") if self.effects.n_factors or self._has_free_unit_effect else ("beta", "f", "g", "level")

    @property
    def _has_free_unit_effect(self) -> bool:
        return self.effects.unit_effects and self.variables is None

    def moments(self, params: Params, products: Products) -> AnyArray:
        f = params["f"]
        # E[l_i u_it]: for the unit effect, its variance in every period.
        covariances = jnp.hstack([jnp.tile(params["level"], (len(f), 1)), f]) if self._has_free_unit_effect else f
        g = self._restricted(params["beta"], params["g"], covariances)[: self.structure.n_sources]
        if self.variables is not None:
            g = jnp.column_stack([params["level"][np.array(self.variables)], g])
        return products.errors(params["beta"]) - products.share * products.pair(g, self.effects.with_constant(f))

    def _restricted(self, beta: Array, free: Array, covariances: Array) -> Array:
        """Return g for every node, solving eq. 4.1 forwards in time for the outcome's."""
        incidence = np.eye(self.n_nodes)[np.array(self.terms)]
        outcomes = np.array(self.terms)[:, 0]
        others = np.setdiff1d(np.arange(self.n_nodes), outcomes)
        lagged_part = jnp.einsum("tkn,k->tn", incidence[:, 1:, outcomes], beta)
        other_part = jnp.einsum("tkn,k->tn", incidence[:, 1:, others], beta)
        solved = linalg.forward(jnp.eye(len(outcomes)) - lagged_part, covariances + other_part @ free)
        return jnp.vstack([solved, free])[np.argsort(np.concatenate([outcomes, others]))]

    def start(self, beta: Array, products: CrossProducts) -> Params:
        values, vectors = self.effects.principal_components(error_moments(products, beta))
        return {"beta": beta, "f": vectors * jnp.sqrt(jnp.abs(values))[None, :]}

    def normalisation(self, params: Params) -> list[Params]:
        return [{"f": direction} for direction in rotations(params["f"])] if self.effects.n_factors else []


@documented()
@dataclass(frozen=True, kw_only=True)
class FIVR(FactorGMM):
    r"""The restricted factor IV estimator of Robertson and Sarafidis (2015).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    It assumes all that ``FIVU`` does, and also that the loadings are uncorrelated with the errors. That ties the
    factors to the covariances :math:`g^v_t = E[v_{it} \lambda_i]` of each variable v, and makes it more precise:

    .. math:: g^y_t - \sum_k \beta_k g^{x_k}_t = E[\lambda_i \lambda_i'] f_t

    Args:
        stationary: Whether each variable's covariance with the unit effect is the same in every period, as system GMM
            assumes. It needs ``unit_effects=True``.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FIVR("lwage ~ L(lwage) + union", factors=1, predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).params.round(3).to_dict()
        {'L1.lwage': 0.228, 'union': 0.071}
    """

    stationary: bool = False
    extra_moments: ExtraMoments = checked(None, named_functions)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stationary and not self.unit_effects:
            raise OptionError("stationary=True restricts the unit effects, so it needs unit_effects=True.")

    def _set_up(self, panel: Panel) -> Setup:
        equations = level_equations_of(self, panel)
        sources, outcome = equations.recipe.sources, equations.outcome.expression
        nodes = {source: number for number, source in enumerate(sources)}
        terms = tuple(
            tuple(nodes.setdefault(_node(equations, term, date), len(nodes)) for term in equations.recipe.terms)
            for date in equations.dates
        )
        for name, expression in equations.regressors:
            if date_of(expression) < date_of(outcome) and _base(expression) == _base(outcome):
                raise OptionError(f"FIVR cannot take {name}, a lead of the outcome, as a regressor. Use FIVU.")
        groups: dict[Expression, int] = {}
        variables = tuple(groups.setdefault(source.expression, len(groups)) for source in sources)
        # The restriction ties the outcome's g to the factors, so it binds only where the outcome is an instrument.
        binds = self.stationary or any(row[0] < len(sources) for row in terms)
        forms = FIVUForms(self, equations)

        def candidate(effects: Effects) -> Candidate | None:
            model = FIVRModel(equations.structure, effects, terms, len(nodes), variables if self.stationary else None)
            return factor_candidate(self, equations, InstrumentedMoments(model), can_idle=True, needs_random_gaps=True)

        setup = all_candidates(self, equations, forms.candidate if forms.is_selective and not binds else candidate)
        return with_extra_moments(self.extra_moments, equations, setup)


def _base(expression: Expression) -> Expression:
    return lagged(expression, -date_of(expression))


def _node(equations: Equations, term: Expression, date: int) -> Source:
    """Return the source that a term of an equation is, so that the two share one g."""
    base, sources = _base(term), equations.recipe.sources
    node = Source(base, date - date_of(term))
    if node in sources or term == equations.outcome.expression:
        return node
    if is_time_invariant(base, equations.panel):
        return Source(base, "any")
    # Net of period intercepts, a variable such as experience is the same in every period, and one copy was kept.
    if equations.demean:
        grid = grid_of(base, equations.panel)
        for source in sources:
            if source.expression == base and isinstance(source.period, int):
                gaps = grid[:, date - date_of(term)] - grid[:, source.period]
                if np.fmax.reduce(gaps) - np.fmin.reduce(gaps) <= 1e-10 * np.nanmax(np.abs(grid)):
                    return source
    return node
