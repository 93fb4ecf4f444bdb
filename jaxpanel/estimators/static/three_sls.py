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
from jaxpanel.estimators.estimator import AnyCovariance
from jaxpanel.estimators.gmm_options import FirstStep
from jaxpanel.estimators.static.sigma import Sigma, SigmaKind, estimate_sigma, read_sigma, sigma_matrix
from jaxpanel.estimators.static.static_setup import StaticFit, StrictEstimator, strict_equations
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.rows import residuals
from jaxpanel.formulas.strict_sets import SetName, StrictSet
from jaxpanel.programs.setup import Setup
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


@dataclass(frozen=True, kw_only=True)
class ThreeSLS(StrictEstimator):
    """Three-stage least squares (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.3). See docs/estimators/static.md."""

    sigma: Sigma = checked("unrestricted", sigma_matrix)
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        return _weighted(self, *strict_equations(self, panel), _three_sls)


@dataclass(frozen=True, kw_only=True)
class GIV(StrictEstimator):
    """Generalised instrumental variables (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.4).

    Unless Sigma has the random-effects form, it needs each correlated regressor's covariance with the unit effect
    to be the same in every period, so its default set is "bms". See docs/estimators/static.md.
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


@dataclass(frozen=True, kw_only=True)
class MGIV(StrictEstimator):
    """The modified GIV estimator (Im, Ahn, Schmidt and Wooldridge 1999, eq. 4.10).

    With few instruments, it equals 3SLS on all the moments that strict exogeneity gives (Theorem 4.7). See
    docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> jp.MGIV("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(design.sample()).n_moments
        8
    """

    instrument_set: Literal["ht", "am", "bms", "small"] = "am"
    sigma: Sigma = checked("unrestricted", sigma_matrix)
    cov: AnyCovariance = "auto"

    def _set_up(self, panel: Panel) -> Setup:
        return _weighted(self, *strict_equations(self, panel), _modified_giv)


@dataclass(frozen=True, kw_only=True)
class StrictGMM(StrictEstimator):
    """GMM with an unrestricted weight on the "small" or the "big" set (Im, Ahn, Schmidt and Wooldridge 1999).

    It stays efficient under conditional heteroskedasticity. See docs/estimators/static.md.
    """

    instrument_set: SetName = "small"
    weighting: Weighting = "two-step"
    first_step: FirstStep = checked("instruments", gmm_options.weight_matrix)
    centered: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        gmm_options.check_gmm(self)

    def _set_up(self, panel: Panel) -> Setup:
        equations, groups = strict_equations(self, panel)
        fit = StaticFit(self, equations, None, instrument_set=groups)
        gmm_options.check_moment_count(self, n_moments := len(fit.moment_names()[0]), int(equations.used.sum()))
        return fit.set_up(
            Inputs(whitener=gmm_options.first_whitener(self, n_moments)), gmm_options.gmm_program(self, fit.objective)
        )
