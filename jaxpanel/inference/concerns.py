"""When not to trust a factor model's interval. A fit and a study judge by this code, under NumPy and JAX alike.

The limits were set on the designs in configs/defaults; docs/default-fit.md gives the error rates that they lead to.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, chdtri

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel.engine.estimate import Evidence

LEVEL = 0.05
"""The level at which J rejects a model."""
PROBE = 6.0
"""How many standard errors from the estimate the criterion is compared with a quadratic."""
LEAST_RISE, _LEAST_SCALED_RISE = 0.6, 0.45
"""The shares of the quadratic's rise that the fit's criterion and the scaled J must reach there."""
_MOST_BIAS = 0.4
"""In standard errors."""
LEAST_STRENGTH = 10.0
"""That of a first stage, by the rule of thumb for an F statistic."""
_TIE = 0.3
"""Two rungs are tied if changing the penalty by this share would reverse their order."""
_REACH = 1.6
"""How many of the chosen interval's half-widths a simpler rung's interval may reach from the estimate."""
_WIDENING = 2.5
"""By how much the scaled set widens the critical value of a rise in the misfit, which is not chi-squared."""
_NORMAL = 1.96


class Critical(NamedTuple):
    """The values beyond which a misfit is rejected."""

    model: Float[AnyArray, "*candidates"]
    """At ``LEVEL``."""
    second_test: Float[AnyArray, "*candidates"]
    """At 1%, for use beside a J test that has already spent ``LEVEL``."""
    point: Float[AnyArray, "*candidates"]
    """At ``LEVEL``, with one coefficient held."""

    @classmethod
    def of(cls, df: np.ndarray) -> "Critical":
        tests = ((df, LEVEL), (df, 0.01), (df + 1, LEVEL))
        return cls(*(np.where(df > 0, chdtri(np.maximum(df, 1), level), np.inf) for df, level in tests))


class Flags(NamedTuple):
    """Which concerns an estimate raises."""

    rejected: Bool[AnyArray, ""]
    rivals: Bool[AnyArray, " rivals"]
    flat: Bool[AnyArray, " slopes"]
    biased: Bool[AnyArray, " slopes"]
    weak: AnyArray | bool

    @property
    def any(self) -> AnyArray:
        return self.rejected | self.rivals.any() | self.flat.any() | self.biased.any() | self.weak


def weigh(evidence: Evidence, critical: Critical) -> Flags:
    """Judge the evidence on one estimate."""
    xp = namespace(evidence.std_error)
    # A rival counts exactly when the 95% scaled set would hold it.
    accepted = xp.maximum(critical.point, evidence.misfit + _WIDENING * _NORMAL**2)
    return Flags(
        rejected=evidence.misfit > critical.second_test,
        rivals=evidence.rival_misfits <= accepted,
        flat=is_flat(evidence.rise) | (evidence.scaled_rise < _LEAST_SCALED_RISE),
        biased=is_biased(evidence.bias, evidence.std_error),
        weak=evidence.strength is not None and evidence.strength < LEAST_STRENGTH,
    )


def is_evident(evidence: Evidence) -> AnyArray:
    """Whether there is a concern whatever the critical values."""
    return weigh(evidence, Critical(*np.array([np.inf, np.inf, -np.inf]))).any


def is_flat(rise: AnyArray) -> AnyArray:
    """Mark the coefficients along which the criterion rises too little."""
    return rise < LEAST_RISE


def is_biased(bias: AnyArray, std_error: AnyArray) -> AnyArray:
    """Mark the coefficients whose estimated bias is too large."""
    return namespace(bias).abs(bias) > _MOST_BIAS * std_error


class Roots(NamedTuple):
    """An estimate and the rivals that were examined, for the scaled set."""

    slopes: np.ndarray
    """A row for each, the estimate first."""
    misfits: np.ndarray
    std_errors: np.ndarray
    """Those of the estimate."""
    df: int

    def pvalues(self, index: int, values: np.ndarray, misfits: AnyArray, at_root: float) -> np.ndarray:
        """Return the p-value of each value of a coefficient, given the least misfit with it held there.

        ``at_root`` is the least of those at the roots' own values. It can exceed the roots' misfits, since a root
        minimises another criterion. So a value also stands within the usual interval of a root that is not rejected.
        """
        distances = (values[None, :] - self.slopes[:, index, None]) / self.std_errors[index]
        near_a_root = np.minimum(self._of(self.misfits, self.misfits[0])[:, None], chdtrc(1, distances**2)).max(axis=0)
        return np.asarray(np.fmax(self._of(misfits, np.fmax(at_root, self.misfits[0])), near_a_root))

    def _of(self, misfits: AnyArray, at_estimate: float) -> np.ndarray:
        """Test misfits with one coefficient held.

        As with Stock and Wright's S, this presumes nothing of its identification. Unlike S, it also accepts what fits
        nearly as well as the estimate, so that a set does not shrink to nothing as the model nears rejection.
        """
        rises = np.maximum(misfits - at_estimate, 0) / _WIDENING
        return np.asarray(np.maximum(chdtrc(self.df + 1, misfits), chdtrc(1, rises)))


def tied(scores: AnyArray, thresholds: AnyArray, chosen: AnyArray) -> AnyArray:
    """Mark the rungs that a slightly different penalty would prefer to the chosen one."""
    penalties = thresholds - thresholds[chosen]
    return scores - scores[chosen] - penalties < _TIE * namespace(scores).abs(penalties)


def differing(slopes: AnyArray, std_errors: AnyArray, chosen: AnyArray) -> AnyArray:
    """Mark each rung's slopes that lie outside the chosen rung's interval."""
    return namespace(slopes).abs(slopes - slopes[chosen][None, :]) > _NORMAL * std_errors[chosen][None, :]


def reaching(slopes: AnyArray, std_errors: AnyArray, chosen: AnyArray) -> AnyArray:
    """Mark each rung's slopes whose intervals reach well beyond the chosen rung's."""
    farthest = namespace(slopes).abs(slopes - slopes[chosen][None, :]) + _NORMAL * std_errors
    return farthest > _REACH * _NORMAL * std_errors[chosen][None, :]


def is_outside(slopes: AnyArray, beta: AnyArray, std_error: AnyArray) -> AnyArray:
    """Mark the rows of slopes that lie outside some coefficient's 95% interval."""
    return (namespace(slopes).abs(slopes - beta[None, :]) > _NORMAL * std_error[None, :]).any(axis=1)
