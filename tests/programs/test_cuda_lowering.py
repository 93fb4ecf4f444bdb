"""Every estimator's batched study lowers for CUDA. This needs no GPU, and says nothing of a GPU's speed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.engine.mapping import Lanes, map_rows
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.montecarlo.cells import set_up_cells
from jaxpanel.solvers.lanes import as_accelerator

DYNAMIC, STATIC = jp.designs.Hayakawa(n_units=250), jp.designs.ImAhnSchmidtWooldridge()
LAGGED, PLAIN, INVARIANT = "y ~ L(y) + x", "y ~ x1 + x2", "y ~ x1 + x2 + z2"


def moments(params, unit):
    return unit["y"] - params["a"]


def loglik(params, unit):
    return -jnp.sum((unit["y"] - params["a"]) ** 2) / 2


ESTIMATORS = [
    (DYNAMIC, jp.FIVU(LAGGED, max_factors=1)),
    (DYNAMIC, jp.ProjectionGMM(LAGGED, factors=1, weighting="cue")),
    *((DYNAMIC, kind(LAGGED, factors=1)) for kind in (jp.FIVR, jp.QuasiDifference, jp.LinearQuasiDifference)),
    *((DYNAMIC, kind(LAGGED, factors=1)) for kind in (jp.NaugesThomas, jp.TransformedML, jp.FactorProxyGMM)),
    (DYNAMIC, jp.FactorML(LAGGED, factors=1)),
    (DYNAMIC, jp.DifferenceGMM(LAGGED, weighting="iterated")),
    (DYNAMIC, jp.SystemGMM(LAGGED)),
    (jp.designs.AhnLeeSchmidt(), jp.EigenGMM(PLAIN, factors=1)),
    *((STATIC, kind(PLAIN)) for kind in (jp.PooledOLS, jp.Within, jp.Between, jp.FirstDifference)),
    *((STATIC, kind(PLAIN)) for kind in (jp.RandomEffects, jp.GLS, jp.KieferGLS, jp.CCE)),
    *(
        (STATIC, kind(INVARIANT, correlated=["x2", "z2"]))
        for kind in (jp.HausmanTaylor, jp.ThreeSLS, jp.GIV, jp.MGIV, jp.StrictGMM)
    ),
    (STATIC, jp.GMM(moments, start={"a": 0.0}, bounds={"a": (-9.0, 9.0)})),
    (STATIC, jp.MaximumLikelihood(loglik, start={"a": 0.0}, solver=jp.LBFGS())),
    (STATIC, jp.LeastSquares(moments, start={"a": 0.0})),
    (STATIC, jp.Custom(lambda columns: {"a": columns["y"].mean()})),
]


def export_for_cuda(design, estimator):
    job = set_up_cells(design, None, {"estimator": estimator}, {}, seed=0)[0].job
    with jax.enable_x64(True), as_accelerator(True):
        export = jax.export.export(jax.jit(map_rows, static_argnums=0), platforms=["cuda"])
        return "".join(export(*call).mlir_module() for call in job.programs(Lanes(32, 64)))


def test_the_list_is_complete():
    public = [getattr(jp, name) for name in jp.__all__]
    assert {type(e) for _, e in ESTIMATORS} == {p for p in public if isinstance(p, type) and issubclass(p, Estimator)}


QUICK = (jp.FIVU, jp.SystemGMM, jp.Within, jp.CCE, jp.LeastSquares, jp.Custom)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [pytest.param(d, e, id=type(e).__name__, marks=[pytest.mark.slow] * (type(e) not in QUICK)) for d, e in ESTIMATORS],
)
def test_lowers_without_the_host(design, estimator):
    module = export_for_cuda(design, estimator)
    assert "callback" not in module
    assert "@lapack" not in module


def test_a_host_callback_is_caught():
    def draw(key):
        x, y = jax.random.normal(key, (2, 20, 3))
        x = x.astype("float32")
        return {"x": jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"), "y": y}

    with pytest.raises((NotImplementedError, ValueError), match=r"allback|lowering platform"):
        export_for_cuda(jp.Design(draw, truth={"x": 0.0}), jp.Within("y ~ x"))
