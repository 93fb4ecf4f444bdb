"""Check a model's moments against the table that its shortcuts assume, since those never call ``moments``."""

import jax
import numpy as np
from jax import Array

from jaxpanel.engine.instrumented import InstrumentedMoments
from jaxpanel.engine.model import ProjectedLoadings, size_of, unflatten
from jaxpanel.engine.probes import generic_point
from jaxpanel.errors import FunctionError
from jaxpanel.formulas.products import CrossProducts
from jaxpanel.tracing.evaluation import evaluate


def has_table(objective: InstrumentedMoments) -> bool:
    """Whether its fast form takes the moments for ``errors(beta) - share * g f'``, with ``zz @ g`` if projected."""
    return hasattr(objective, "is_projected")


def require_no_drift(objective: InstrumentedMoments, like: CrossProducts) -> None:
    """Refuse a model whose moments are not those of its fast form, or of its ``projection``.

    They are compared on made-up products, so that nothing passes because of a property of these data.
    """
    model, name, form = objective.model, type(objective.model).__name__, type(objective).__name__
    if not has_table(objective) and not isinstance(model, ProjectedLoadings):
        return
    random, structure, effects = np.random.default_rng(0), model.structure, model.effects
    products = jax.tree.map(lambda leaf: random.uniform(0.2, 0.9, leaf.shape), like)
    products, theta = products._replace(zz=products.zz @ products.zz.T), generic_point(size_of(model.shapes))
    if structure.complete_units:
        products = products._replace(share=np.ones_like(products.share))
    moments, projection = evaluate(_stated, objective, theta, products)
    params, cells = unflatten(theta, model.shapes), structure.cells

    def agrees(g: np.ndarray, f: np.ndarray, is_projected: bool) -> bool:
        table = products.errors(params["beta"]) - products.share * ((products.zz @ g if is_projected else g) @ f.T)
        assumed = np.bincount(cells.moment, table[cells.source, cells.equation])
        return np.allclose(moments, assumed, rtol=0, atol=1e-10 * np.abs(assumed).max())

    if has_table(objective):
        (*leading, g), is_projected = params, getattr(objective, "is_projected", False)
        shapes = (structure.n_equations, effects.n_factors), (structure.n_sources, effects.count)
        constant = np.ones((structure.n_equations, int(effects.unit_effects)))
        is_alike = leading == ["beta", "f"] and (params["f"].shape, params[g].shape) == shapes
        if not is_alike or not agrees(params[g], np.hstack([constant, params["f"]]), is_projected):
            raise FunctionError(
                f"The moments of {name} are not those that {form} minimises, so the estimate would be another "
                f"model's. Use InstrumentedMoments in place of {form}."
            )
    if projection is not None and not agrees(projection[0], projection[1], True):
        raise FunctionError(
            f"The moments of {name} are not those that its projection describes, so the scaled J would be another "
            f"model's. Set projection = None in {name}."
        )


def _stated(
    objective: InstrumentedMoments, theta: Array, products: CrossProducts
) -> tuple[Array, tuple[Array, Array] | None]:
    model, params = objective.model, unflatten(theta, objective.shapes)
    projection = model.projection(params) if isinstance(model, ProjectedLoadings) else None
    return objective.mean_moments(params, products), projection
