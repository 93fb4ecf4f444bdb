"""GMM with observed proxies for the factors: Juodis and Sarafidis (2022).

A variable ``v_it = h_i'f_t + noise``, times a unit's weight of one or its initial outcome, gives proxies ``p_it`` whose
period means are combinations of the factors. If they span them, then for ``y_it = x_it'b + l_i'f_t + e_it``

    E[z_is (y_it - x_it'b) - g_s'p_it] = 0.

The moments are linear, so there is one minimum. Each unit's own ``p_it`` enters, so their covariance carries the
proxies' noise.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpanel import _options
from jaxpanel._arrays import AnyArray
from jaxpanel._options import checked
from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.filled_gaps import FilledGaps
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import Effects, MomentModel, Params, Shapes
from jaxpanel.engine.probes import generic_point
from jaxpanel.engine.sample import FirstStage, Sample, Transformation
from jaxpanel.errors import OptionError, listing
from jaxpanel.estimators.factor.counts import factor_levels
from jaxpanel.estimators.factor.factor_setup import (
    FactorDescription,
    FactorGMM,
    all_candidates,
    factor_candidate,
    level_equations_of,
)
from jaxpanel.estimators.factor.fivu import FIVUForms
from jaxpanel.estimators.gmm_options import check_closed_form
from jaxpanel.estimators.option_texts import documented
from jaxpanel.formulas.binding import Variable, bind_text
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.grids import is_common, is_time_invariant
from jaxpanel.formulas.instruments import reads
from jaxpanel.formulas.products import Products
from jaxpanel.formulas.rows import Rows
from jaxpanel.formulas.syntax import parse_terms
from jaxpanel.selection.setup import Candidate, Setup
from jaxpanel.solvers import linalg

_REMEDY = (
    "The proxies may not span the factors. List others in proxies, or compare with FIVU, which needs none; if that is "
    "rejected too, check the regressors' roles."
)


@dataclass(frozen=True)
class FactorProxyModel(MomentModel):
    """The moments above. ``products.auxiliary(g)`` is ``g_s'p_it``, where p starts with a one beside unit effects."""

    linear = ("beta", "g")

    @property
    def shapes(self) -> Shapes:
        return {"beta": (self.structure.n_slopes,), "g": (self.structure.n_sources, self.effects.count)}

    def moments(self, params: Params, products: Products) -> AnyArray:
        return products.errors(params["beta"]) - products.auxiliary(params["g"])


def _principal_proxies(sample: Sample, effects: Effects, weighted: bool) -> Sample:
    """Replace the auxiliary variables by the combinations, one for each factor, whose means stand out most from noise.

    If ``weighted``, the last variable is the lagged outcome, and each of the others also comes times its first value.
    """
    if weighted:
        sample = sample.among(sample.map(lambda unit: unit.has_v[0] > 0))
        centre = sample.mean(lambda unit: unit.w[0, -1])
        sample = _with_proxies(sample, lambda w, _: jnp.dstack([w[..., :-1], w[..., :-1] * (w[:, :1, -1:] - centre)]))
    totals, shares = sample.mean(lambda unit: (unit.w, unit.has_v[:, None]))
    means = totals / linalg.positive(shares)

    def noise(unit: Rows) -> Float[Array, "equations proxies"]:
        """Return a unit's part in the error of the means."""
        return within @ ((unit.w - means) * unit.has_v[:, None] / linalg.positive(shares))

    within = jnp.eye(len(means)) - effects.unit_effects / len(means)
    size = jnp.sqrt(linalg.positive(sample.mean(lambda unit: (noise(unit) ** 2).sum(axis=0))))
    rotation = _leading_directions(within @ means / size[None, :], effects.n_factors) / size[:, None]
    factors, strength = within @ means @ rotation, None
    if effects.n_factors:
        variance = jnp.trace(sample.covariance(lambda unit: noise(unit) @ rotation[:, -1])) / sample.size
        strength = factors[:, -1] @ factors[:, -1] / (variance + 1e-16)  # Collinear proxies leave only rounding.
    sample = _with_proxies(sample, lambda w, has: jnp.dstack([has[:, :, None]] * effects.unit_effects + [w @ rotation]))
    return sample._replace(first_stage=FirstStage(factors=factors, strength=strength))


def _with_proxies(sample: Sample, function: Callable[[Array, Array], Array]) -> Sample:
    return sample.transformed(lambda rows: rows._replace(w=function(rows.w, rows.has_v)))


def _leading_directions(means: Float[Array, "equations proxies"], count: int) -> Float[Array, "proxies factors"]:
    """Return the leading right singular vectors.

    JAX's derivative of an eigenvector is NaN at a tie. Only the span matters, so its derivative is written out.
    """
    products = means.T @ means
    values, vectors = (array[..., ::-1] for array in jnp.linalg.eigh(lax.stop_gradient(products)))
    (top, rest), (large, small) = jnp.split(vectors, [count], axis=1), jnp.split(values, [count])
    change = rest.T @ (products - lax.stop_gradient(products)) @ top
    return top + rest @ (change / linalg.positive(large[None, :] - small[:, None]))


def _proxy_list(name: str, value: object) -> str:
    parse_terms(text := " + ".join(_options.names(name, value)))
    return text


@documented("start", "n_starts")
@dataclass(frozen=True, kw_only=True)
class FactorProxyGMM(FactorGMM):
    r"""The linear GMM estimator of Juodis and Sarafidis (2022).

    The model has unit-specific loadings on unobserved common factors:

    .. math:: y_{it} = x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    It has the moments of ``FIVU``, with observed proxies :math:`p_{it}` in place of the factors. So it has a closed
    form, and no rival minima:

    .. math:: E[z_{is} (y_{it} - x_{it}'\beta - g_s' p_{it})] = 0

    It assumes all that ``FIVU`` does, and also that the proxies' period means are combinations of the factors and of
    nothing else.

    Args:
        proxies: The variables that load on the factors, as in ``"v + log(w)"``. By default they are the regressors that
            are not built from the outcome. If there are more factors than proxies, each proxy is also used times the
            initial outcome.

    Example:
        >>> import jaxpanel as jp
        >>> model = jp.FactorProxyGMM("lwage ~ L(lwage) + union", proxies="hours", factors=1, predetermined=["union"])
        >>> model.fit(jp.datasets.wages()).j_stat.df
        46
    """

    proxies: str | None = checked(None, _proxy_list)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_closed_form(self, self.start, self.n_starts)

    def _set_up(self, panel: Panel) -> Setup:
        levels = factor_levels(self, panel)
        proxies = _proxies(self.proxies, levels)

        @functools.cache
        def equations_of(weighted: bool) -> Equations:
            return level_equations_of(self, panel, proxies + [levels.outcome.lag(1)] * weighted)

        def candidate(effects: Effects) -> Candidate | None:
            equations = equations_of(weighted := effects.n_factors > len(proxies))
            if weighted and (effects.n_factors > 2 * len(proxies) or not equations.present[equations.used, 0].all()):
                if isinstance(self.factors, int) and effects.n_factors == self.factors:
                    raise OptionError(f"factors={self.factors} needs more proxies on these data. Add terms to proxies.")
                return None
            forms = FIVUForms(self, equations)
            if forms.is_selective and not effects.n_factors:
                return forms.candidate(effects)
            kind = FilledGaps if forms.is_selective and effects.unit_effects else InstrumentedMoments
            transformation = Transformation(_principal_proxies, (effects, weighted))
            objective = kind(FactorProxyModel(equations.structure, effects), transformation=transformation)
            # Identification is judged at generic proxies. Whether the real ones are strong enough is a concern.
            products, shape = equations.standardised_products, (len(equations.dates), effects.count)
            generic = generic_point(math.prod(shape), seed=1).reshape(shape)
            generic[:, : effects.unit_effects] = 1
            products = products._replace(w=products.share[:, :, None] * generic)
            found = factor_candidate(
                self, equations, objective, path=_factors, products=products, needs_random_gaps=True
            )
            if found is None:
                return None
            times = ", each alone and times the initial outcome" * weighted
            note = f"The factors are proxied by the period means of {listing([v.name for v in proxies], 12)}{times}."
            return dataclasses.replace(found.noting(note), remedy=_REMEDY) if effects.n_factors else found

        return all_candidates(self, levels, candidate)


def _proxies(text: str | None, levels: Equations) -> list[Variable]:
    """Return the terms that the user listed, or else the regressors that vary over both units and periods."""
    panel, outcome = levels.panel, levels.outcome.expression
    own = [x for x in levels.regressors if not reads(x.expression, outcome) and not is_common(x.expression, panel)]
    terms = own if text is None else bind_text(text, panel)
    fixed = [term for term in terms if is_time_invariant(term.expression, panel)]
    if fixed and text is not None:
        raise OptionError(
            f"The proxy {fixed[0].name} does not vary over time, so it cannot follow a factor. Remove it."
        )
    if len(fixed) == len(terms):
        raise OptionError('FactorProxyGMM needs a variable that moves with the factors. Set proxies="v", or use FIVU.')
    return [term for term in terms if term not in fixed]


def _factors(fit: FactorDescription, estimate: Estimate) -> np.ndarray:
    return np.asarray(estimate.byproducts.first_stage.factors)
