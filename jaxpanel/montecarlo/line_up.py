"""Which estimators each cell of a study has, and which of the grid's parameters are theirs."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

from jaxpanel.errors import OptionError, suggestion
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.montecarlo.design import Design
from jaxpanel.tracing.python_code import digest_of_code

Named: TypeAlias = Mapping[str, Estimator]
EstimatorSource: TypeAlias = Named | Estimator | Callable[..., Named | Estimator]


def named(estimators: object) -> Named:
    """Check one cell's estimators."""
    found = {type(estimators).__name__: estimators} if isinstance(estimators, Estimator) else estimators
    if not isinstance(found, Mapping) or not found or not all(isinstance(e, Estimator) for e in found.values()):
        raise OptionError(
            'estimators must be a dict of named estimators, such as {"fivu": jp.FIVU("y ~ L(y) + x")}, or a function '
            "of the grid's parameters that returns one."
        )
    return found


def estimators_at(source: EstimatorSource, point: Mapping[str, Any]) -> Named:
    """Return the estimators of one cell."""
    if not callable(source) or isinstance(source, type):
        return named(source)
    own = _taken(source, point)
    try:
        inspect.signature(source).bind(**own)
    except TypeError as error:
        raise OptionError(f"The function that gives the estimators cannot take the cell {point}: {error}.") from error
    return named(source(**own))


def for_design(design: object, source: EstimatorSource, points: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Leave out of the cells' parameters those that only the function for their estimators takes."""
    fields = [field.name for field in dataclasses.fields(design)] if dataclasses.is_dataclass(design) else []
    own: Collection[str] = points[0]
    if callable(source):
        own = fields if isinstance(design, Design) or not callable(design) else _taken(design, points[0])
        for name in points[0]:
            if name not in own and not any(_reads(source, point, name) for point in points):
                raise OptionError(
                    f"Neither the design nor the estimators use the grid's {name!r}. "
                    f"{suggestion(name, fields, 'parameters of the design') if fields else 'Leave it out.'}"
                )
    return [{name: value for name, value in point.items() if name in own} for point in points]


def _taken(function: Callable[..., Any], point: Mapping[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in point.items() if takes_all or name in parameters}


def _reads(source: Callable[..., Any], point: Mapping[str, Any], name: str) -> bool:
    """Whether the estimators depend on a parameter. A function of ``**cell`` would accept a mistyped one."""
    if name in inspect.signature(source).parameters:
        return True
    try:
        without = estimators_at(source, {key: point[key] for key in point if key != name})
    except Exception:
        return True
    return _comparable(without) != _comparable(estimators_at(source, point))


def _comparable(value: Any) -> object:
    """Describe estimators so that a function equals another with the same code and the same values in it."""
    if isinstance(value, Estimator):
        return type(value), _comparable(vars(value))
    if isinstance(value, Mapping):
        return {key: _comparable(own) for key, own in value.items()}
    return digest_of_code(value) if callable(value) else value
