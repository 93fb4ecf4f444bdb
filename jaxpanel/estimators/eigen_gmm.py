"""The eigenvalue GMM estimator: Ahn, Lee and Schmidt (2006), eqs. 8-11."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.data.equations import Equations
from jaxpanel.data.panel import Panel
from jaxpanel.data.rows import CrossProducts, both_ways, residuals
from jaxpanel.errors import IdentificationError
from jaxpanel.estimators.advice import Refusal, when_too_few_units
from jaxpanel.estimators.factor_gmm import PeriodSpecific
from jaxpanel.estimators.formula import structure_of
from jaxpanel.estimators.projection_gmm import ProjectionModel, SharedInstruments
from jaxpanel.inference.selection import RULES, Rule
from jaxpanel.objectives.models import Params, Shapes, flatten
from jaxpanel.solvers import linalg
from jaxpanel.solvers.low_rank import LowRank
from jaxpanel.solvers.problems import Problem


@dataclass(frozen=True)
class EigenModel(ProjectionModel):
    """Eq. 9, the sum of the T - p smallest eigenvalues of ``inverse(A) C' inverse(E[ww']) C``, where ``C = E[wu']``.

    By the Eckart-Young theorem, that sum is the distance from C to the nearest matrix of rank p under the weight
    ``inverse(A kron E[ww'])``. So it is the projection criterion with a homoskedastic weight, and the search runs
    over the slopes alone. A is the identity in the first step and ``E[uu']`` after it.
    """

    kronecker: bool
    """Whether every step's weight has that form, which it has unless the user chooses the first one."""

    @property
    def _by_eigenvalues(self) -> bool:
        return self.kronecker and self.n_factors > 0

    @property
    def searched(self) -> Shapes:
        return {"beta": self.shapes["beta"]} if self._by_eigenvalues else super().searched

    def normalisation(self, params: Params) -> list[Params]:
        return super().normalisation(params) if "f" in params else []

    @property
    def can_idle_factors(self) -> bool:
        return False

    def structured_root(self, matrix: Array) -> Array:
        # The root of a Kronecker product is the product of the two small roots.
        cells = self.structure.cells
        source, equation = np.array(cells.source), np.array(cells.equation)
        place = np.zeros((source.max() + 1, equation.max() + 1), dtype=int)
        place[source, equation] = np.arange(len(source))
        by_source, by_equation = (linalg.inverse_root(matrix[np.ix_(own, own)]) for own in (place[:, 0], place[0]))
        scale = jnp.sqrt(matrix[place[0, 0], place[0, 0]])
        return scale * both_ways(by_source, cells.source) * both_ways(by_equation, cells.equation)

    def concentrated_form(self, whitener: Array, statistics: CrossProducts, offset: Array | None) -> Problem | None:
        if not self._by_eigenvalues:
            return None
        cells, instruments = self.structure.cells, linalg.cholesky(statistics.zz)
        # One instrument's block of the weight is inverse(A), times that instrument's entry of inverse(E[ww']).
        block = whitener[:, np.flatnonzero(np.array(cells.source) == 0)]
        entry = jnp.sum(linalg.forward(instruments, jnp.eye(len(instruments), 1)) ** 2)
        root = linalg.cholesky(block.T @ block / entry)
        zv = statistics.zv
        if offset is not None:
            zv = zv.at[np.array(cells.source), np.array(cells.equation), 0].add(-offset)
        explained = linalg.forward(instruments, zv.reshape(len(instruments), -1))
        table = jnp.einsum("qtk,ts->qsk", explained.reshape(zv.shape), root)
        constant = root.T @ jnp.ones((len(root), int(self.unit_effects)))
        dual = constant / jnp.sum(constant**2)
        rest = jnp.einsum("qtk,ts->qsk", table, jnp.eye(len(root)) - dual @ constant.T)

        def join(beta: Array, vectors: Array) -> Array:
            phi = linalg.backward(instruments, residuals(table, beta) @ jnp.hstack([dual, vectors]))
            return flatten({"beta": beta, "f": linalg.backward(root, vectors), "phi": phi}, self.shapes)

        return LowRank(lambda beta: residuals(rest, beta), self.n_factors, join, self.n_reported)

    def restrictions(self, params: Params) -> Array | None:
        # H'e, with H normalised on the last periods as in eq. 2.
        if self.unit_effects or not self.n_factors:
            return None
        early, last = jnp.split(params["f"], [self.structure.n_equations - self.n_factors])
        return 1 - early @ jnp.linalg.solve(last, jnp.ones(self.n_factors))


@dataclass(frozen=True, kw_only=True)
class EigenGMM(SharedInstruments, PeriodSpecific):
    """The eigenvalue GMM estimator of Ahn, Lee and Schmidt (2006).

    For ``y_it = x_it'b + l_i'f_t + e_it`` with strictly exogenous instruments and complete units. It does not
    depend on how the factors are normalised, and is efficient if the errors' covariance does not depend on the
    instruments. See docs/estimators/eigen-gmm.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.EigenGMM("lwage ~ union + married", factors=1).fit(jp.datasets.wages())
        >>> result.j_stat.df
        103
    """

    _default_max_factors: ClassVar[int] = 4
    _rules: ClassVar[Mapping[str, Rule]] = RULES | {"bic": RULES["bic2"], "sequential": RULES["j2"]}

    @property
    def _homoskedastic(self) -> bool:
        return True

    def _equations(self, panel: Panel) -> Equations:
        return self._level_equations(panel)

    def _equations_for(self, levels: Equations, n_factors: int) -> tuple[Equations, Equations]:
        extended, blocks = self._with_period_specific(levels, n_factors)
        equations = self._shared(extended, blocks + self._blocks(levels))
        n_instruments, n_units = len(equations.recipe.sources), int(equations.used.sum())
        if n_instruments + len(equations.dates) >= n_units:
            n_periods = len(equations.dates)
            facts = f"{n_units:,} units are too few for {n_instruments:,} instruments in each of {n_periods} periods."
            raise Refusal(IdentificationError, facts, self._fewer_instruments(levels), when_too_few_units(equations))
        return equations, equations

    def _model(self, levels: Equations, equations: Equations, n_factors: int) -> EigenModel:
        return EigenModel(
            structure_of(equations, homoskedastic=True),
            n_factors,
            self._has_unit_effects,
            self.first_step == "instruments",
        )
