"""Difference GMM: Arellano and Bond (1991)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxpanel import _options
from jaxpanel.data import rank
from jaxpanel.data.equations import Equations
from jaxpanel.data.expressions import PeriodDummy
from jaxpanel.data.formula import CONSTANT, Variable, bind_formula
from jaxpanel.data.instruments import Block, bind_instruments
from jaxpanel.data.panel import Panel
from jaxpanel.engine.program import Estimate, Inputs
from jaxpanel.engine.setup import Candidate, Setup
from jaxpanel.errors import IdentificationError, OptionError, listing, warn
from jaxpanel.estimators.formula import InstrumentedEstimator, structure_of
from jaxpanel.inference.serial import serial_correlation
from jaxpanel.objectives.instrumented import InstrumentedModel, Products
from jaxpanel.objectives.models import Params, Shapes
from jaxpanel.results.hypothesis import OVERIDENTIFIED, HypothesisTest
from jaxpanel.results.result import serial_test, too_short


@dataclass(frozen=True)
class DifferenceModel(InstrumentedModel):
    """``E[z_is (Dy_it - Dx_it'b)] = 0``."""

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,)}

    @property
    def linear(self) -> tuple[str, ...]:
        return ("beta",)

    def moments(self, params: Params, products: Products) -> Array:
        return products.errors(params["beta"])

    def coupling(self) -> np.ndarray:
        return difference_covariance(self.structure.dates)


def difference_covariance(dates: tuple[int, ...]) -> np.ndarray:
    """Return the covariance of differenced white noise: 2 on the diagonal, -1 for adjacent periods."""
    apart = np.abs(np.subtract.outer(dates, dates))
    return 2.0 * (apart == 0) - (apart == 1)


@dataclass(frozen=True, kw_only=True)
class DifferenceGMM(InstrumentedEstimator):
    """GMM on first differences, for ``y_it = x_it'b + a_i + e_it`` (Arellano and Bond 1991).

    The instruments follow xtabond2: ``iv(x)`` for a strictly exogenous regressor, ``gmm(x, 1:)`` for a
    predetermined one, and ``gmm(x, 2:)`` for an endogenous one and for the outcome. The estimator is
    inconsistent if the errors hold a factor that varies over time. See docs/estimators/difference-gmm.md.

    Example:
        >>> import jaxpanel as jp
        >>> result = jp.DifferenceGMM("lwage ~ L(lwage) + union", time_effects=True).fit(jp.datasets.wages())
        >>> result.j_stat.df
        20
    """

    collapse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("collapse", _options.flag("collapse", self.collapse))
        if self.solver is not None and self.weighting != "cue":
            raise OptionError('DifferenceGMM has a closed form, so it takes a solver only with weighting="cue".')

    def _set_up(self, panel: Panel) -> Setup:
        equations = self._equations(panel)
        n_moments, n_slopes, n_units = (
            len(equations.moments),
            len(equations.regressors),
            int(equations.used.sum()),
        )
        model = DifferenceModel(structure_of(equations))
        _require_identified(equations)
        self._check_moment_count(n_moments, n_units)

        def describe(estimate: Estimate) -> dict[str, Any]:
            tests = _serial_tests(equations, estimate)
            if self.weighting == "one-step" and n_moments > n_slopes and np.isfinite(estimate.misfit):
                tests["j_at_estimate"] = HypothesisTest._chi_squared(
                    "J at the one-step estimate", OVERIDENTIFIED, estimate.extras["j_at_estimate"], n_moments - n_slopes
                )
            return self._describe(equations, estimate.beta) | {"tests": tests}

        candidate = Candidate(
            recipe=equations.recipe,
            data=equations.raw,
            program=self._program(model),
            inputs=Inputs(whitener=self._first_whitener(n_moments)),
            names=equations.names,
            n_units=n_units,
            n_identified=n_slopes,
            n_moments=n_moments,
            describe=describe,
        )
        return Setup((candidate,))

    def _equations(self, panel: Panel) -> Equations:
        outcome, regressors = bind_formula(self.formula, panel)
        roles = self._roles(outcome, regressors, panel)
        equations = Equations.of(panel, outcome, regressors).differenced()
        dummies = [
            Variable(f"{panel.time}_{panel.periods[date]}", PeriodDummy(date))
            for date in (equations.dates if self.time_effects else ())
        ]
        equations = _without_redundant_regressors(equations, dummies)
        if self.instruments is None:
            kept = [
                role for role, regressor in zip(roles, regressors, strict=True) if regressor.name in equations.names
            ]
            blocks = [Block("iv", x) if lag is None else Block("gmm", x, lag + 1) for x, lag in kept]
        else:
            blocks = bind_instruments(self.instruments, panel)
        blocks = [Block("iv", dummy) for dummy in dummies] + blocks
        blocks = [Block("iv", block.variable.difference()) if block.kind == "iv" else block for block in blocks]
        equations = equations.instrumented(blocks, self.max_lags, self.collapse)
        return equations.without_redundant_moments(difference_covariance(equations.dates))


def _without_redundant_regressors(equations: Equations, dummies: list[Variable]) -> Equations:
    """Add the period dummies, and drop the regressors that differencing or collinearity removes."""
    n_own = len(equations.regressors)
    everything = (*equations.regressors, *(Variable(d.name, d.difference().expression) for d in dummies))
    equations = equations.replace(regressors=everything)
    redundant = equations.redundant_regressors([*range(n_own, len(everything)), *range(n_own)])
    if not redundant:
        return equations
    removed = tuple(
        (
            everything[i].name,
            "regressor does not vary over time" if zero else "regressor is collinear with others",
        )
        for i, zero in redundant.items()
    )
    causes = listing([f"{name} ({reason})" for name, reason in removed])
    if len(redundant) == n_own:
        raise IdentificationError(f"No regressor is left after differencing: {causes}.")
    if any(everything[i].name != CONSTANT.name for i in redundant):
        warn(f"Dropped from the differenced equations: {causes}.")
    return equations.replace(
        regressors=tuple(x for i, x in enumerate(everything) if i not in redundant), removed=removed
    )


def _require_identified(equations: Equations) -> None:
    cells = equations.cells
    jacobian = equations.standardised_products.zv[cells.source, cells.equation, 1:]
    jacobian = jacobian if cells.pooling is None else cells.pooling.T @ jacobian
    if rank.rank(jacobian) < len(equations.names):
        free = [name for name, loose in zip(equations.names, rank.undetermined(jacobian), strict=True) if loose]
        raise IdentificationError(
            f"The {len(jacobian)} moments do not identify the {len(equations.names)} coefficients; undetermined: "
            f"{listing(free)}. Add instruments or periods, or remove regressors."
        )


def _serial_tests(equations: Equations, estimate: Estimate) -> dict[str, HypothesisTest]:
    tests, dates, rows = {}, equations.dates, equations.rows
    pairs, apart = rows.has_v.T @ rows.has_v, np.subtract.outer(dates, dates)
    for order in range(1, max(dates[-1] - dates[0], 2) + 1):
        if not pairs[apart == order].any():
            tests[f"ar{order}"] = serial_test(order, reason=too_short(order))
            continue
        stat = serial_correlation(rows.v, dates, estimate.beta, estimate.cov, estimate.extras["scores"], order)
        tests[f"ar{order}"] = serial_test(
            order, stat, None if np.isfinite(stat) else "its estimated variance is not positive"
        )
    return tests
