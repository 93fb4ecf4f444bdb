"""The eigenvalue GMM estimator: Ahn, Lee and Schmidt (2006), eqs. 8-11.

With ``u_i = y_i - X_i b``, instruments ``w_i`` and ``C = E[w_i u_i']``, the criterion of eqs. 8 and 9, at its best H,
is N times the sum of the T - p smallest eigenvalues of ``inverse(A) C' inverse(E[ww']) C``. ``LowRank`` computes that
sum, and its minimum over b solves eq. 10. A is the identity in the first step, and then ``E[uu']``, which is efficient
by eq. 11. ``period_specific`` is eq. 20.

By the Eckart-Young theorem, that sum is the distance from C to the nearest matrix of rank p under the weight
``inverse(A kron E[ww'])``. So the model is ``ProjectionModel`` with a homoskedastic weight, and eq. 9 is its fast form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.model import Effects, Params, Shapes, flatten
from jaxpanel.engine.objective import IdleCost
from jaxpanel.engine.sample import Sample
from jaxpanel.engine.slots import slots_of
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.advice import Refusal, when_too_few_units
from jaxpanel.estimators.estimator import Missing, Traits
from jaxpanel.estimators.factor import projection_gmm
from jaxpanel.estimators.factor.counts import Counting, factor_levels
from jaxpanel.estimators.factor.factor_setup import (
    FactorGMM,
    all_candidates,
    factor_candidate,
    level_instruments,
    with_period_specific,
)
from jaxpanel.estimators.factor.projection_gmm import ProjectionModel
from jaxpanel.estimators.factor.workload import fewer_instruments
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.formulas.rows import residuals
from jaxpanel.selection.rules import RULES
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import linalg
from jaxpanel.solvers.low_rank import LowRank
from jaxpanel.solvers.multistart import Pose
from jaxpanel.solvers.roots import Blocks, Root

_COUNTING = Counting(RULES | {"bic": RULES["bic2"], "sequential": RULES["j2"]}, most=4)


@dataclass(frozen=True)
class EigenvalueForm(FreeLoadings):
    """The criterion as a sum of eigenvalues (eq. 9), with which the search runs over the slopes alone."""

    is_projected: bool = True
    by_eigenvalues: bool = True
    """Whether eq. 9 holds. It does not if the user chose a first weight of another form."""

    @property
    def idle_cost(self) -> IdleCost:
        return "none" if self.by_eigenvalues else "full"

    @property
    def searched(self) -> Shapes:
        return {"beta": self.shapes["beta"]} if self.by_eigenvalues else super().searched

    def fast_form(self, whitener: Root, statistics: CrossProducts, offset: AnyArray | None) -> Pose | None:
        if not self.by_eigenvalues:
            return None
        assert isinstance(whitener, Blocks)
        cells, root, zv = self.structure.cells, whitener.across.T, jnp.asarray(statistics.zv)
        if offset is not None:
            zv = zv.at[np.array(cells.source), np.array(cells.equation), 0].add(-offset)
        explained = whitener.within @ zv.reshape(len(zv), -1)
        table = jnp.einsum("qtk,ts->qsk", explained.reshape(zv.shape), root)
        effects = self.model.effects
        constant = root.T @ jnp.full((len(root), int(effects.unit_effects)), effects.constant_in_use, dtype=float)
        dual = constant / linalg.positive(jnp.sum(constant**2))
        rest = jnp.einsum("qtk,ts->kqs", table, jnp.eye(len(root)) - dual @ constant.T)
        # The two sides of a Kronecker product share a scale, so the instruments' root is a multiple of their own.
        multiple = linalg.diagonal(whitener.within @ statistics.zz @ whitener.within.T).max()
        to_phi = jnp.tensordot(whitener.within.T, table, axes=1) / multiple
        to_f = linalg.forward(whitener.across, jnp.eye(len(root)))

        def join(beta: Array, vectors: Array) -> Array:
            vectors = effects.counted(vectors[:, : effects.n_factors])
            phi = jnp.matmul(residuals(to_phi, beta), jnp.hstack([dual, vectors]))
            return flatten({"beta": beta, "f": to_f @ vectors, "phi": phi}, self.shapes)

        return lambda _: LowRank(rest, effects.n_in_use, join)

    def instrument_root(self, sample: Sample, generalised: bool) -> Root:
        root = super().instrument_root(sample, generalised)
        assert isinstance(root, Blocks)
        return Blocks(root.within, jnp.diag(root.across), root.places)

    def structured_root(self, matrix: Array) -> Root:
        # The root of a Kronecker product is the product of the two small roots.
        slots = slots_of(self.structure)
        place = np.argsort(slots.places).reshape(slots.filled.shape)
        by_source, by_equation = (linalg.inverse_root(matrix[np.ix_(own, own)]) for own in (place[0], place[:, 0]))
        return Blocks(by_source, by_equation * jnp.sqrt(matrix[place[0, 0], place[0, 0]]), slots.places)


def _constant_gaps(model: ProjectionModel, params: Params) -> Array:
    """Return H'e of section 3.3, with H normalised on the last periods as in eq. 2. Those periods get zeros."""
    f, effects = params["f"], model.effects
    columns = jnp.arange(effects.n_factors)
    in_use, last = columns < effects.n_in_use, f[jnp.minimum(len(f) - effects.n_in_use + columns, len(f) - 1)]
    last = jnp.where(in_use[:, None] & in_use[None, :], last, jnp.eye(len(columns)))
    return 1 - f @ jnp.linalg.solve(last, 1.0 * in_use)


@documented("predetermined", "endogenous", "max_lags", "centered")
@dataclass(frozen=True, kw_only=True)
class EigenGMM(FactorGMM):
    r"""The eigenvalue GMM estimator of Ahn, Lee and Schmidt (2006).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    With :math:`u_i = y_i - X_i \beta` and p factors, it minimises the sum of the T - p smallest eigenvalues of

    .. math:: E[u_i u_i']^{-1} E[u_i z_i'] E[z_i z_i']^{-1} E[z_i u_i']

    It assumes that the instruments :math:`z_i`, by default the regressors of every period, are strictly exogenous. The
    errors may be serially correlated. Efficiency and the J test need their covariance not to depend on the instruments.
    Every unit must have every period.

    Args:
        instruments: The instruments of every equation, in place of the default ones, as in
            ``"every(x) + mean(w) + z"``. ``every``, ``mean``, ``first`` and ``last`` give those periods of a variable,
            and a bare name is a time-invariant one.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.EigenGMM("lwage ~ union + married", factors=1).fit(jp.datasets.wages())
        >>> result.j_stat.df
        103
    """

    period_specific: Sequence[str] = checked((), _options.names)
    missing: Missing = "error"

    homoskedastic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        projection_gmm.require_strict_exogeneity(self)

    def _traits(self) -> Traits:
        return super()._traits()._replace(homoskedastic=self.homoskedastic, refuses_gaps=self.missing == "error")

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)

        def candidate(effects: Effects) -> Candidate | None:
            extended, invariant = with_period_specific(self.period_specific, levels, effects)
            equations = projection_gmm.shared_equations(
                self, self.missing, extended, invariant + level_instruments(self, levels)
            )
            n_instruments, n_periods, n_units = (
                len(equations.recipe.sources),
                len(equations.dates),
                equations.used.sum(),
            )
            if n_instruments + n_periods >= n_units:
                facts = (
                    f"{n_units:,} units are too few for {n_instruments:,} instruments in each of {n_periods} periods."
                )
                raise Refusal(IdentificationError, facts, fewer_instruments(levels), when_too_few_units(equations))
            model, is_fast = ProjectionModel(equations.structure, effects), self.first_step == "instruments"
            objective = EigenvalueForm(model, homoskedastic=True, by_eigenvalues=is_fast)
            return factor_candidate(self, equations, objective, tested=_constant_gaps, can_idle=True)

        return all_candidates(self, levels, candidate, _COUNTING)
