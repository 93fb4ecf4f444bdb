"""When not to trust a factor model's interval. A fit and a study judge by this code, under NumPy and JAX alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from jaxpanel._arrays import AnyArray, namespace
from jaxpanel._tuning import TUNED


class Evidence(NamedTuple):
    """What a factor model's concerns are judged by."""

    misfit: Float[AnyArray, ""]
    """The scaled J, or a likelihood's scaled ratio against an unrestricted covariance."""
    rivals: Float[AnyArray, "rivals parameters"]
    """The lowest few other minima that lie outside the intervals."""
    rival_misfits: Float[AnyArray, " rivals"]
    """NaN for a row that holds none."""
    bias: Float[AnyArray, " slopes"]
    rise: Float[AnyArray, " slopes"]
    """How far the criterion rises as each coefficient moves away, as a share of what its standard error implies."""
    scaled_rise: Float[AnyArray, " slopes"]
    """How far the scaled J rises, as the same kind of share."""
    inflation: Float[AnyArray, ""]
    """How far heavy tails and clusters inflate a likelihood's ratios; one for GMM."""
    std_error: Float[AnyArray, " slopes"]
    """The standard errors by which all this was gathered. A bootstrap does not replace them."""
    strength: Float[AnyArray, ""] | None = None
    """The strength of the first stage, if the model has one."""
    rival_ratios: Float[AnyArray, " rivals"] | None = None
    """For GMM, the fit's own criterion at each rival, over that at the estimate."""
    gaps: Float[AnyArray, ""] | None = None
    """The statistic of ``inference.gap_test``, if the moments need what it tests."""


class Critical(NamedTuple):
    """The values beyond which a misfit is rejected."""

    model: Float[AnyArray, "*candidates"]
    """At the usual level."""
    second_test: Float[AnyArray, "*candidates"]
    """At a stricter one, for use beside a J test."""
    point: Float[AnyArray, "*candidates"]
    """At the usual level, with one coefficient held."""

    @classmethod
    def of(cls, df: np.ndarray) -> "Critical":
        tests = ((df, TUNED.level), (df, TUNED.second_level), (df + 1, TUNED.level))
        return cls(*(np.where(df > 0, chdtri(np.maximum(df, 1), level), np.inf) for df, level in tests))


class Flags(NamedTuple):
    """Which concerns an estimate raises."""

    rejected: Bool[AnyArray, ""]
    rivals: Bool[AnyArray, " rivals"]
    flat: Bool[AnyArray, " slopes"]
    biased: Bool[AnyArray, " slopes"]
    weak: AnyArray | bool
    selective: AnyArray | bool

    @property
    def any(self) -> AnyArray:
        return self.rejected | self.rivals.any() | self.flat.any() | self.biased.any() | self.weak | self.selective


def weigh(evidence: Evidence, critical: Critical) -> Flags:
    """Judge the evidence on one estimate."""
    xp = namespace(evidence.std_error)
    # A rival counts exactly when the 95% scaled set would hold it.
    accepted = xp.maximum(critical.point, evidence.misfit + TUNED.widening * TUNED.interval**2)
    return Flags(
        rejected=evidence.misfit > critical.second_test,
        rivals=(evidence.rival_misfits <= accepted) | is_close(evidence.rival_ratios),
        flat=is_flat(evidence.rise) | (evidence.scaled_rise < TUNED.least_scaled_rise),
        biased=is_biased(evidence.bias, evidence.std_error),
        weak=evidence.strength is not None and evidence.strength < TUNED.least_strength,
        selective=is_selective(evidence.gaps),
    )


def is_close(ratios: AnyArray | None) -> AnyArray | bool:
    """Mark the minima that the fit's own criterion hardly tells from the estimate, given the ratios of the two."""
    return ratios is not None and ratios <= 1 + TUNED.close


def is_selective(gaps: AnyArray | None) -> AnyArray | bool:
    """Whether the test of attrition rejects, if there was one."""
    return gaps is not None and gaps > TUNED.selective_gaps


def is_evident(evidence: Evidence) -> AnyArray:
    """Whether there is a concern whatever the critical values."""
    return weigh(evidence, Critical(*np.array([np.inf, np.inf, -np.inf]))).any


def is_flat(rise: AnyArray) -> AnyArray:
    """Mark the coefficients along which the criterion rises too little."""
    return rise < TUNED.least_rise


def is_biased(bias: AnyArray, std_error: AnyArray) -> AnyArray:
    """Mark the coefficients whose estimated bias is too large."""
    return namespace(bias).abs(bias) > TUNED.most_bias * std_error


def is_outside(slopes: AnyArray, beta: AnyArray, std_error: AnyArray) -> AnyArray:
    """Mark the rows of slopes that lie outside some coefficient's 95% interval."""
    return (namespace(slopes).abs(slopes - beta[None, :]) > TUNED.interval * std_error[None, :]).any(axis=1)
