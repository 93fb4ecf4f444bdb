"""Estimators and Monte Carlo studies for short panels whose errors hold unobserved common factors.

The public interface is the names listed here, ``jaxpanel.designs``, ``jaxpanel.datasets`` and ``jaxpanel.plot``.
They load on first use, so that importing the package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpanel._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxpanel import datasets as datasets
    from jaxpanel import designs as designs
    from jaxpanel import plot as plot
    from jaxpanel._cache import enable_cache as enable_cache
    from jaxpanel.data.panel import Panel as Panel
    from jaxpanel.errors import ConvergenceWarning as ConvergenceWarning
    from jaxpanel.errors import DataError as DataError
    from jaxpanel.errors import EstimationError as EstimationError
    from jaxpanel.errors import FormulaError as FormulaError
    from jaxpanel.errors import FunctionError as FunctionError
    from jaxpanel.errors import IdentificationError as IdentificationError
    from jaxpanel.errors import JaxpanelError as JaxpanelError
    from jaxpanel.errors import JaxpanelWarning as JaxpanelWarning
    from jaxpanel.errors import OptionError as OptionError
    from jaxpanel.estimators.difference_gmm import DifferenceGMM as DifferenceGMM
    from jaxpanel.estimators.eigen_gmm import EigenGMM as EigenGMM
    from jaxpanel.estimators.fivr import FIVR as FIVR
    from jaxpanel.estimators.fivu import FIVU as FIVU
    from jaxpanel.estimators.gls import GLS as GLS
    from jaxpanel.estimators.gls import KieferGLS as KieferGLS
    from jaxpanel.estimators.hausman_taylor import HausmanTaylor as HausmanTaylor
    from jaxpanel.estimators.least_squares import Between as Between
    from jaxpanel.estimators.least_squares import FirstDifference as FirstDifference
    from jaxpanel.estimators.least_squares import PooledOLS as PooledOLS
    from jaxpanel.estimators.least_squares import Within as Within
    from jaxpanel.estimators.linear_quasi_difference import LinearQuasiDifference as LinearQuasiDifference
    from jaxpanel.estimators.nauges_thomas import NaugesThomas as NaugesThomas
    from jaxpanel.estimators.projection_gmm import ProjectionGMM as ProjectionGMM
    from jaxpanel.estimators.quasi_difference import QuasiDifference as QuasiDifference
    from jaxpanel.estimators.random_effects import RandomEffects as RandomEffects
    from jaxpanel.estimators.system_gmm import SystemGMM as SystemGMM
    from jaxpanel.estimators.three_sls import GIV as GIV
    from jaxpanel.estimators.three_sls import MGIV as MGIV
    from jaxpanel.estimators.three_sls import StrictGMM as StrictGMM
    from jaxpanel.estimators.three_sls import ThreeSLS as ThreeSLS
    from jaxpanel.estimators.traceable import Traceable as Traceable
    from jaxpanel.estimators.transformed_ml import TransformedML as TransformedML
    from jaxpanel.estimators.user_gmm import GMM as GMM
    from jaxpanel.estimators.user_likelihood import MaximumLikelihood as MaximumLikelihood
    from jaxpanel.files.readers import read_panel as read_panel
    from jaxpanel.inference.selection import InformationCriterion as InformationCriterion
    from jaxpanel.inference.selection import SequentialTest as SequentialTest
    from jaxpanel.montecarlo.design import Design as Design
    from jaxpanel.montecarlo.folder import load_study as load_study
    from jaxpanel.montecarlo.run import monte_carlo as monte_carlo
    from jaxpanel.montecarlo.study import Study as Study
    from jaxpanel.results.coefficients import Coefficients as Coefficients
    from jaxpanel.results.comparison import Comparison as Comparison
    from jaxpanel.results.comparison import compare as compare
    from jaxpanel.results.result import Result as Result
    from jaxpanel.results.result import load_result as load_result
    from jaxpanel.solvers.damped import GaussNewton as GaussNewton
    from jaxpanel.solvers.damped import Newton as Newton
    from jaxpanel.solvers.lbfgs import LBFGS as LBFGS

_MODULES = {
    "enable_cache": "_cache",
    "Panel": "data.panel",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "EstimationError": "errors",
    "FormulaError": "errors",
    "FunctionError": "errors",
    "IdentificationError": "errors",
    "JaxpanelError": "errors",
    "JaxpanelWarning": "errors",
    "OptionError": "errors",
    "DifferenceGMM": "estimators.difference_gmm",
    "EigenGMM": "estimators.eigen_gmm",
    "FIVR": "estimators.fivr",
    "FIVU": "estimators.fivu",
    "GLS": "estimators.gls",
    "KieferGLS": "estimators.gls",
    "HausmanTaylor": "estimators.hausman_taylor",
    "Between": "estimators.least_squares",
    "FirstDifference": "estimators.least_squares",
    "PooledOLS": "estimators.least_squares",
    "Within": "estimators.least_squares",
    "LinearQuasiDifference": "estimators.linear_quasi_difference",
    "NaugesThomas": "estimators.nauges_thomas",
    "ProjectionGMM": "estimators.projection_gmm",
    "QuasiDifference": "estimators.quasi_difference",
    "RandomEffects": "estimators.random_effects",
    "SystemGMM": "estimators.system_gmm",
    "GIV": "estimators.three_sls",
    "MGIV": "estimators.three_sls",
    "StrictGMM": "estimators.three_sls",
    "ThreeSLS": "estimators.three_sls",
    "Traceable": "estimators.traceable",
    "TransformedML": "estimators.transformed_ml",
    "GMM": "estimators.user_gmm",
    "MaximumLikelihood": "estimators.user_likelihood",
    "read_panel": "files.readers",
    "InformationCriterion": "inference.selection",
    "SequentialTest": "inference.selection",
    "Design": "montecarlo.design",
    "load_study": "montecarlo.folder",
    "monte_carlo": "montecarlo.run",
    "Study": "montecarlo.study",
    "Coefficients": "results.coefficients",
    "compare": "results.comparison",
    "Comparison": "results.comparison",
    "Result": "results.result",
    "load_result": "results.result",
    "GaussNewton": "solvers.damped",
    "Newton": "solvers.damped",
    "LBFGS": "solvers.lbfgs",
}
__all__ = [*_MODULES, "datasets", "designs", "plot"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxpanel' has no attribute {name!r}")
    module = importlib.import_module(f"jaxpanel.{_MODULES.get(name, name)}")
    return getattr(module, name) if name in _MODULES else module


def __dir__() -> list[str]:
    return sorted(__all__)
