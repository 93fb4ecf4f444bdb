"""3SLS, GIV, modified GIV and GMM under strict exogeneity: Im, Ahn, Schmidt and Wooldridge (1999).

The instruments W are a set from ``formulas.strict_sets``. 3SLS and GMM rest on eq. 2.2, ``E[W_i'u_i] = 0``, and GIV on
``E[W_i' inverse(Sigma) u_i] = 0``. Each function's ``coupling`` is the matrix H in its weight, the inverse of ``W'HW``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Inputs
from jaxpanel.engine.linear import LinearMoments, two_stage
from jaxpanel.engine.model import Slopes
from jaxpanel.engine.sample import Sample, Transformation
from jaxpanel.engine.weighting import Weighting
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators import gmm_options
from jaxpanel.estimators.estimator import AnyCovariance, Traits
from jaxpanel.estimators.gmm_options import FirstStep
from jaxpanel.estimators.option_texts import documented
from jaxpanel.estimators.static.sigma import Sigma, SigmaKind, estimate_sigma, read_sigma, sigma_matrix
from jaxpanel.estimators.static.static_setup import StaticFit, StrictEstimator, strict_equations
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import residuals
from jaxpanel.formulas.strict_sets import SetName, StrictSet
from jaxpanel.selection.setup import Setup
from jaxpanel.solvers import linalg


def _sigma(sample: Sample, groups: StrictSet, kind: SigmaKind) -> Array:
    """Estimate Sigma from the residuals of two-stage least squares."""
    plain = LinearMoments(Slopes(sample.units.v.shape[-1] - 1), instrument_set=groups)
    beta = two_stage(plain.summarise(sample), plain.instrument_moments(sample))
    return estimate_sigma(kind, residuals(sample.units.v, beta), sample)


def _three_sls(sample: Sample, groups: StrictSet, kind: SigmaKind) -> Sample:
    """Eq. 2.3: the moments ``W'u``, weighted by the inverse of ``W' Sigma W``."""
    sigma = _sigma(sample, groups, kind)
    coupling = jnp.where(jnp.isfinite(linalg.checked_cholesky(sigma).sum()), sigma, jnp.nan)
    return sample.with_variables(sample.units.v, sigma=sigma, coupling=coupling)


def _giv(sample: Sample, groups: StrictSet, kind: SigmaKind) -> Sample:
    """Eq. 2.4: the moments ``W' inverse(Sigma) u``, weighted by the inverse of ``W' inverse(Sigma) W``."""
    root = linalg.inverse_root(sigma := _sigma(sample, groups, kind))
    inverse = root.T @ root
    return sample.with_variables(jnp.einsum("st,ntk->nsk", inverse, sample.units.v), sigma=sigma, coupling=inverse)


def _modified_giv(sample: Sample, groups: StrictSet, kind: SigmaKind) -> Sample:
    """Eq. 4.10: GIV with ``R X`` in place of ``Q X``. R of eq. 4.9 removes any unit mean, so ``R Q X`` is ``R X``."""
    sample = _giv(sample, groups, kind)
    z, inverse = sample.units.z, jnp.asarray(sample.first_stage.coupling)
    means = jnp.einsum("t,ntk->nk", inverse.sum(axis=0) / inverse.sum(), z.dense)
    return sample._replace(units=sample.units._replace(z=z._replace(dense=z.dense - means[:, None, :])))


def _weighted(
    options: "ThreeSLS | GIV | MGIV", equations: Equations, groups: StrictSet, by: Callable[..., Sample]
) -> Setup:
    kind, inputs = read_sigma(options.sigma, equations)
    transformation = Transformation(by, (groups, kind))
    return StaticFit(options, equations, "instrumental variables", transformation, instrument_set=groups).set_up(inputs)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class ThreeSLS(StrictEstimator):
    r"""Three-stage least squares (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.3).

    With instruments :math:`Z_i`, and :math:`\Sigma` the covariance of a unit's errors, it weights these moments by the
    inverse of :math:`E[Z_i' \Sigma Z_i]`:

    .. math:: E[Z_i' (y_i - X_i \beta)] = 0

    It assumes that every regressor is strictly exogenous, and that those outside ``correlated`` are uncorrelated with
    the unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> panel = jp.designs.ImAhnSchmidtWooldridge().sample()
        >>> jp.ThreeSLS("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(panel).params.round(2).to_dict()
        {'const': 0.99, 'x1': 1.01, 'x2': 1.05, 'z2': 1.0}
    """

    sigma: Sigma = checked("unrestricted", sigma_matrix)
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        return _weighted(self, *strict_equations(self, panel), _three_sls)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class GIV(StrictEstimator):
    r"""Generalised instrumental variables (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.4).

    With instruments :math:`Z_i`, and :math:`\Sigma` the covariance of a unit's errors:

    .. math:: E[Z_i' \Sigma^{-1} (y_i - X_i \beta)] = 0

    It assumes that every regressor is strictly exogenous, and that those outside ``correlated`` are uncorrelated with
    the unit effects. Unless :math:`\Sigma` has the random-effects form, it also needs the assumption of
    ``instrument_set="bms"``.

    Example:
        >>> import jaxpanel as jp
        >>> panel = jp.designs.ImAhnSchmidtWooldridge().sample()
        >>> jp.GIV("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(panel).params.round(2).to_dict()
        {'const': 0.98, 'x1': 1.0, 'x2': 1.09, 'z2': 1.04}
    """

    instrument_set: SetName = "bms"
    sigma: Sigma = checked("unrestricted", sigma_matrix)
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        equations, groups = strict_equations(self, panel)
        if self.sigma != "random-effects" and groups.is_big and groups.x2 + groups.z2:
            raise OptionError(
                "GIV with a big set is inconsistent, because inverse(Sigma) mixes the unit effect into its moments. "
                'Use ThreeSLS or MGIV, or set sigma="random-effects".'
            )
        if self.sigma != "random-effects" and groups.x2 and groups.name != "bms":
            warn(
                'GIV with this Sigma is consistent only under the assumption of instrument_set="bms". MGIV does '
                "not need it."
            )
        return _weighted(self, equations, groups, _giv)


@documented("solver")
@dataclass(frozen=True, kw_only=True)
class MGIV(StrictEstimator):
    r"""The modified GIV estimator (Im, Ahn, Schmidt and Wooldridge 1999, eq. 4.10).

    It has the moments of ``GIV``, but its instruments :math:`Z_i` are deviations from the units' GLS means, and not
    from their plain means:

    .. math:: E[Z_i' \Sigma^{-1} (y_i - X_i \beta)] = 0

    With few instruments, it equals ``ThreeSLS`` on all the moments that strict exogeneity gives (their Theorem 4.7). It
    assumes that every regressor is strictly exogenous, and that those outside ``correlated`` are uncorrelated with the
    unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> panel = jp.designs.ImAhnSchmidtWooldridge().sample()
        >>> jp.MGIV("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(panel).params.round(2).to_dict()
        {'const': 0.99, 'x1': 1.01, 'x2': 1.05, 'z2': 1.01}
    """

    instrument_set: Literal["ht", "am", "bms", "small"] = "am"
    sigma: Sigma = checked("unrestricted", sigma_matrix)
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        return _weighted(self, *strict_equations(self, panel), _modified_giv)


@documented()
@dataclass(frozen=True, kw_only=True)
class StrictGMM(StrictEstimator):
    r"""GMM for strictly exogenous regressors (Im, Ahn, Schmidt and Wooldridge 1999).

    .. math:: E[Z_i' (y_i - X_i \beta)] = 0

    Unlike ``ThreeSLS``, it stays efficient if the errors are heteroskedastic. It assumes that every regressor is
    strictly exogenous, and that those outside ``correlated`` are uncorrelated with the unit effects.

    Example:
        >>> import jaxpanel as jp
        >>> panel = jp.designs.ImAhnSchmidtWooldridge().sample()
        >>> jp.StrictGMM("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(panel).params.round(2).to_dict()
        {'const': 0.99, 'x1': 1.02, 'x2': 1.04, 'z2': 1.01}
    """

    instrument_set: SetName = "small"
    weighting: Weighting = "two-step"
    first_step: FirstStep = checked("instruments", gmm_options.weight_matrix)
    centered: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        gmm_options.check_gmm(self)

    def _traits(self) -> Traits:
        return super()._traits()._replace(weighting=self.weighting, first_step=self.first_step, centered=self.centered)

    def _set_up(self, panel: Panel) -> Setup:
        equations, groups = strict_equations(self, panel)
        fit = StaticFit(self, equations, None, instrument_set=groups)
        gmm_options.check_moment_count(self, n_moments := len(fit.moment_names()[0]), int(equations.used.sum()))
        return fit.set_up(
            Inputs(whitener=gmm_options.first_whitener(self, n_moments)), gmm_options.gmm_program(self, fit.objective)
        )
