"""The errors and warnings that jaxpanel raises, and helpers for wording them."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar


class JaxpanelError(Exception):
    """Base of every error that jaxpanel raises on purpose."""


class DataError(JaxpanelError, ValueError):
    """The data cannot be used as they stand."""


class FormulaError(JaxpanelError, ValueError):
    """A formula, an instrument list or a hypothesis cannot be read."""


class OptionError(JaxpanelError, ValueError, TypeError):
    """An option is unknown, out of range, or cannot be honoured."""


class FunctionError(JaxpanelError, ValueError):
    """A user's moment, likelihood or draw function fails or returns the wrong thing."""


class IdentificationError(JaxpanelError, ValueError):
    """The data cannot determine the coefficients of this model."""


class EstimationError(JaxpanelError, ArithmeticError):
    """Estimation produced no usable numbers."""


class JaxpanelWarning(UserWarning):
    """Base of every warning that jaxpanel issues."""


class ConvergenceWarning(JaxpanelWarning, RuntimeWarning):
    """A solve stopped before it reached a minimum."""


_HELD: ContextVar[list[type[JaxpanelWarning]] | None] = ContextVar("held warnings", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[type[JaxpanelWarning]]]:
    """Within this block and this thread, list the category of each of our warnings in place of issuing it."""
    held: list[type[JaxpanelWarning]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[JaxpanelWarning] = JaxpanelWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (held := _HELD.get()) is not None:
        held.append(category)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Sequence[object], most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggestion(name: object, known: Iterable[object], noun: str) -> str:
    """Name the nearest match to a mistyped name, or else list what there is."""
    by_lower = {str(item).strip().lower(): item for item in known}
    close = difflib.get_close_matches(str(name).strip().lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The {noun} are: {listing(list(by_lower.values()), 30)}."
