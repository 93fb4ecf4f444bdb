"""Check a model's moments against the table that its fast form assumes, since that form never calls ``moments``."""

import jax
import numpy as np
from jax import Array

from jaxpanel.engine.free_loadings import FreeLoadings
from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import size_of, unflatten
from jaxpanel.engine.probes import generic_point
from jaxpanel.errors import FunctionError
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.tracing.evaluation import evaluate


def require_no_drift(objective: InstrumentedMoments, like: CrossProducts) -> None:
    """Refuse a model whose moments are not those of its fast form."""
    if isinstance(objective, FreeLoadings) and not _agrees(objective, like):
        name, form = type(objective.model).__name__, type(objective).__name__
        raise FunctionError(
            f"The moments of {name} are not those that {form} minimises, so the estimate would be another "
            f"model's. Use InstrumentedMoments in place of {form}."
        )


def _agrees(objective: FreeLoadings, like: CrossProducts) -> bool:
    """Compare the two on made-up products, so that nothing passes because of a property of these data."""
    random, structure, effects = np.random.default_rng(0), objective.structure, objective.model.effects
    products = jax.tree.map(lambda leaf: random.uniform(0.2, 0.9, leaf.shape), like)
    products, theta = products._replace(zz=products.zz @ products.zz.T), generic_point(size_of(objective.shapes))
    if structure.complete_units:
        products = products._replace(share=np.ones_like(products.share))
    params, cells = unflatten(theta, objective.shapes), structure.cells
    *leading, loadings = params
    shapes = (structure.n_equations, effects.n_factors), (structure.n_sources, effects.count)
    if leading != ["beta", "f"] or (params["f"].shape, params[loadings].shape) != shapes:
        return False
    f = np.hstack([np.ones((structure.n_equations, int(effects.unit_effects))), params["f"]])
    g = products.zz @ params[loadings] if objective.is_projected else params[loadings]
    table = products.errors(params["beta"]) - products.share * (g @ f.T)
    assumed = np.bincount(cells.moment, table[cells.source, cells.equation])
    return np.allclose(evaluate(_stated, objective, theta, products), assumed, rtol=0, atol=1e-10 * abs(assumed).max())


def _stated(objective: FreeLoadings, theta: Array, products: CrossProducts) -> Array:
    return objective.mean_moments(unflatten(theta, objective.shapes), products)
