"""A pickle names each class by its module. Those of earlier releases name these modules, which have moved."""

import functools
import importlib
import sys
import types

_ESTIMATORS = """difference_gmm eigen_gmm fivr fivu gls hausman_taylor least_squares linear_quasi_difference
nauges_thomas projection_gmm quasi_difference random_effects system_gmm three_sls transformed_ml user_gmm
user_likelihood"""
_MOVED = {
    "jaxpanel.data.expressions": "jaxpanel.formulas.expressions",
    "jaxpanel.engine.starts": "jaxpanel.selection.starts",
    "jaxpanel.inference.concerns": "jaxpanel.inference.scaled_set",
    "jaxpanel.inference.selection": "jaxpanel.selection.rules",
    "jaxpanel.results.dropped": "jaxpanel.data.dropped",
    "jaxpanel.results.grids": "jaxpanel.results.confidence_set",
    "jaxpanel.results.hypothesis": "jaxpanel.inference.hypothesis",
    "jaxpanel.estimators.user_parameters": "jaxpanel.estimators.user.parameters",
} | {f"jaxpanel.estimators.{name}": "jaxpanel" for name in _ESTIMATORS.split()}


def answer_to_old_paths() -> None:
    """Register an empty module under each old path, which looks its classes up under the new one."""
    for old, new in _MOVED.items():
        vars(sys.modules.setdefault(old, types.ModuleType(old)))["__getattr__"] = functools.partial(_look_up, new)


def _look_up(module: str, name: str) -> object:
    if name.startswith("__"):  # Tools that survey sys.modules ask for these, and must not set off an import.
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
