"""Read a study from a TOML config. docs/large-studies.md describes the format."""

import contextlib
import functools
import importlib
import sys
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pydantic

import jaxpanel as jp
from jaxpanel.cli.names import look_up, public_names
from jaxpanel.errors import JaxpanelError, OptionError, suggestion
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.montecarlo.cells import grid_points


class _Named(pydantic.BaseModel, extra="allow", strict=True):
    """A table that names a class or a function, and holds its options."""

    name: str


class _Document(pydantic.BaseModel, extra="forbid", strict=True):
    version: Literal[1] = 1
    title: str = ""
    replications: int = pydantic.Field(default=1000, ge=1)
    seed: int = pydantic.Field(default=0, ge=0)
    design: _Named
    grid: dict[str, list[Any]] = {}
    cells: list[dict[str, Any]] = pydantic.Field(default=[{}], min_length=1)
    common: dict[str, Any] = {}
    estimators: dict[str, _Named] = pydantic.Field(min_length=1)
    tests: dict[str, str] = {}


@dataclass(frozen=True, eq=False)
class Config:
    """A checked config."""

    text: str
    title: str
    replications: int
    seed: int
    design: jp.Design | Callable[..., jp.Design]
    grid: list[dict[str, Any]] | None
    estimators: dict[str, Estimator]
    tests: dict[str, Callable[..., Any]]


def read_config(path: Path) -> Config:
    """Read a config, and build all that it names. Each mistake is reported by its key."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        document = _Document(**tomllib.loads(text))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise OptionError(f"Cannot read {path} as UTF-8 TOML: {error}") from error
    except pydantic.ValidationError as error:
        raise OptionError(f"{path}: " + " ".join(map(_explain, error.errors()))) from error

    with _key(path, "grid"):
        points = grid_points([cell | point for cell in document.cells for point in grid_points(document.grid)])
        for key in points[0]:
            if key in (document.design.model_extra or {}) or (key in document.grid and key in document.cells[0]):
                raise OptionError(f"{key!r} is set in more than one of design, grid and cells. Keep one.")
    with _key(path, "design"):
        make = _design_maker(document.design, path)
        designs = [make(**point) for point in points]
    estimators = {}
    for label, table in document.estimators.items():
        with _key(path, f"estimators.{label}"):
            estimators[label] = _estimator(table, document.common, path)
    with _key(path, "tests"):
        tests = {label: _import(reference, path) for label, reference in document.tests.items()}
    design, grid = (make, points) if points[0] else (designs[0], None)
    return Config(text, document.title, document.replications, document.seed, design, grid, estimators, tests)


def _explain(problem: Any) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return f"{key}: there is no such key. {suggestion(key, _Document.model_fields, 'keys')}"
    if key == "version":
        return "version: this release reads configs of version 1. Upgrade jaxpanel."
    return f"{key}: {'this key is required' if problem['type'] == 'missing' else problem['msg'].lower()}."


@contextlib.contextmanager
def _key(path: Path, key: str) -> Iterator[None]:
    try:
        yield
    except (JaxpanelError, TypeError) as error:  # TypeError is how Python reports a missing or unknown argument.
        raise OptionError(f"{path}: {key}: {error}") from error


def _design_maker(table: _Named, path: Path) -> Callable[..., jp.Design]:
    options = dict(table.model_extra or {})
    if ":" not in table.name:
        names = [name for name in jp.designs.__all__ if name != "Fitted"]
        return functools.partial(look_up(table.name, names, jp.designs), **options)
    function, truth = _import(table.name, path), options.pop("truth", None)

    def make(**point: Any) -> jp.Design:
        if truth is not None:
            return jp.Design(functools.partial(function, **options, **point), _truth_at(truth, options | point))
        design = function if isinstance(function, jp.Design) and not options | point else function(**options, **point)
        if not isinstance(design, jp.Design):
            raise OptionError(f"{table.name} must return a jp.Design. If it is a draw function, add a truth table.")
        return design

    return make


def _truth_at(truth: Any, parameters: dict[str, Any]) -> Any:
    """Replace each true value that is text by the parameter of the design or the grid that it names."""
    if isinstance(truth, dict):
        return {name: _truth_at(value, parameters) for name, value in truth.items()}
    if isinstance(truth, str) and truth not in parameters:
        raise OptionError(
            f"truth names {truth!r}, which is not a parameter. {suggestion(truth, parameters, 'parameters')}"
        )
    return parameters[truth] if isinstance(truth, str) else truth


def _estimator(table: _Named, common: dict[str, Any], path: Path) -> Estimator:
    kind = look_up(table.name, public_names("estimators"))
    options = ({} if kind is jp.Custom else common) | dict(table.model_extra or {})
    for key in {"moments", "loglik", "residuals", "function"} & set(options):
        options[key] = _import(str(options[key]), path)
    if isinstance(solver := options.get("solver"), dict):
        options["solver"] = look_up(solver.get("name", ""), public_names("solvers"))(
            **{k: v for k, v in solver.items() if k != "name"}
        )
    if isinstance(rule := options.get("factors"), dict):
        options["factors"] = (jp.SequentialTest if "level" in rule else jp.InformationCriterion)(**rule)
    estimator: Estimator = kind(**options)
    return estimator


def _import(reference: str, path: Path) -> Any:
    """Import ``module:function`` from beside the config, from the working directory, or from what is installed."""
    module_name, _, attribute = reference.partition(":")
    folders = [str(path.resolve().parent), str(Path.cwd())]
    sys.path[:0] = folders
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise OptionError(
            f"cannot import {module_name!r} for {reference!r} ({type(error).__name__}: {error})."
        ) from error
    finally:
        del sys.path[:2]
    if not hasattr(module, attribute):
        raise OptionError(f'{reference!r} must read "module:function", and {module_name} has no {attribute!r}.')
    if any(Path(module.__file__ or "").parent == Path(folder) for folder in folders):
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)  # Other machines do not have this file.
    return getattr(module, attribute)
