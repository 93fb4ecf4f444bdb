"""3SLS, GIV, modified GIV and GMM under strict exogeneity: Im, Ahn, Schmidt and Wooldridge (1999)."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpanel import _options
from jaxpanel.data.equations import Equations
from jaxpanel.engine.gmm import GMMProgram
from jaxpanel.engine.program import Inputs
from jaxpanel.errors import OptionError, warn
from jaxpanel.estimators.gmm_options import GMMEstimator
from jaxpanel.estimators.static import SigmaEstimator
from jaxpanel.estimators.strict_options import StrictEstimator
from jaxpanel.objectives.linear import LinearModel
from jaxpanel.objectives.models import Params
from jaxpanel.objectives.sample import Sample
from jaxpanel.objectives.strict import StrictModel
from jaxpanel.solvers import linalg


@dataclass(frozen=True)
class ThreeSLSModel(StrictModel):
    """Eq. 2.3: the moments ``W'u``, weighted by the inverse of ``W' Sigma W``."""

    sigma: str

    def transform(self, sample: Sample) -> Sample:
        return self.with_sigma(self.sigma, sample)[0]

    def coupling(self, sample: Sample) -> Array:
        sigma = sample.shared["sigma"]
        return jnp.where(jnp.isfinite(linalg.checked_cholesky(sigma).sum()), sigma, jnp.nan)

    def error_variance(self, params: Params, sample: Sample) -> Array:
        return jnp.ones(())


@dataclass(frozen=True)
class GIVModel(ThreeSLSModel):
    """Eq. 2.4: the moments ``W' inverse(Sigma) u``. Modified, eq. 4.10 has ``R X`` in place of ``Q X``."""

    modified: bool

    def transform(self, sample: Sample) -> Sample:
        sample = super().transform(sample)
        rows, inverse = sample.units, self.coupling(sample)
        if self.modified:  # Eq. 4.9. R removes the unit means that QX lacks, so R Q X is R X.
            means = jnp.einsum("t,ntk->nk", inverse.sum(axis=0) / inverse.sum(), rows.z.dense)
            rows = rows._replace(z=rows.z._replace(dense=rows.z.dense - means[:, None, :]))
        return sample._replace(units=rows._replace(v=jnp.einsum("st,ntk->nsk", inverse, rows.v)))

    def coupling(self, sample: Sample) -> Array:
        root = linalg.inverse_root(sample.shared["sigma"])
        return root.T @ root


@dataclass(frozen=True, kw_only=True)
class ThreeSLS(StrictEstimator, SigmaEstimator):
    """Three-stage least squares (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.3). See docs/estimators/static.md."""

    _method: ClassVar[str] = "instrumental variables"

    def _model(self, equations: Equations) -> LinearModel:
        return ThreeSLSModel(len(equations.names), self._instrument_set(equations), self._sigma_kind)


@dataclass(frozen=True, kw_only=True)
class GIV(ThreeSLS):
    """Generalised instrumental variables (Im, Ahn, Schmidt and Wooldridge 1999, eq. 2.4).

    Unless Sigma has the random-effects form, it needs each correlated regressor's covariance with the unit effect
    to be the same in every period, so its default set is "bms". See docs/estimators/static.md.
    """

    instrument_set: str = "bms"

    def _model(self, equations: Equations) -> LinearModel:
        groups = self._instrument_set(equations)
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
        return GIVModel(len(equations.names), groups, self._sigma_kind, modified=False)


@dataclass(frozen=True, kw_only=True)
class MGIV(ThreeSLS):
    """The modified GIV estimator (Im, Ahn, Schmidt and Wooldridge 1999, eq. 4.10).

    With few instruments, it equals 3SLS on all the moments that strict exogeneity gives. See
    docs/estimators/static.md.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> jp.MGIV("y ~ x1 + x2 + z2", correlated=["x2", "z2"]).fit(design.sample()).n_moments
        8
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _options.one_of("instrument_set", self.instrument_set, ("ht", "am", "bms", "small"))

    def _model(self, equations: Equations) -> LinearModel:
        return GIVModel(len(equations.names), self._instrument_set(equations), self._sigma_kind, modified=True)


@dataclass(frozen=True, kw_only=True)
class StrictGMM(StrictEstimator, GMMEstimator):
    """GMM with an unrestricted weight on the "small" or the "big" set (Im, Ahn, Schmidt and Wooldridge 1999).

    It stays efficient under conditional heteroskedasticity. See docs/estimators/static.md.
    """

    instrument_set: str = "small"

    _method: ClassVar[str] = ""

    def _check_closed_form(self) -> None:
        self._refuse_idle_solver()

    def _model(self, equations: Equations) -> LinearModel:
        return StrictModel(len(equations.names), self._instrument_set(equations))

    def _static_program(self, model: LinearModel, n_moments: int, n_units: int) -> GMMProgram:
        self._check_moment_count(n_moments, n_units)
        return dataclasses.replace(self._program(model), small_sample=self.small_sample)

    def _inputs(self, equations: Equations, n_moments: int) -> Inputs:
        return Inputs(whitener=self._first_whitener(n_moments))
