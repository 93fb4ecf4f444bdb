"""The models beside a fitted one: those that a referee asks for, and those that assume more."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxpanel.data.panel import Panel, has_row, without_periods
from jaxpanel.errors import JaxpanelError, OptionError, holding_warnings, listing, warn
from jaxpanel.estimators.advice import first_remedy
from jaxpanel.formulas.binding import bind_formula
from jaxpanel.formulas.expressions import columns_of
from jaxpanel.results.result import Result
from jaxpanel.selection.caveats import recommended_test
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.setup import Setup, effects_in_words

AS_FITTED = "As fitted"


class Refit(Protocol):
    def __call__(self, estimator: Any, panel: Panel) -> Result:
        """Fit a model to a panel that has been narrowed already, as the original was."""


@dataclass(frozen=True, eq=False)
class Variants:
    """What a result needs in order to fit other versions of its model. It serves as the result's ``Origin``."""

    estimator: Any
    panel: Panel
    refit: Refit
    additive: Callable[[], Any]
    """Returns difference GMM with the estimator's formula and roles, or None if it has no factors to do without."""
    advise: Callable[[], str | None]

    def narrowing(self) -> str | None:
        with holding_warnings():
            return self.advise()

    def difference_gmm(self) -> Result:
        if (estimator := self.additive()) is None:
            raise OptionError(
                "Give the fit to compare with. Only a factor model has a default, which is difference GMM."
            )
        return self.refit(estimator, self.panel)

    def refits(self, result: Result) -> dict[str, Result]:
        fits, failures = {AS_FITTED: result}, []
        for label, options, panel in self._changes(result):
            try:
                with holding_warnings():  # Each refit has its concerns and notes.
                    fit = self.refit(dataclasses.replace(self.estimator, **options), panel)
            except JaxpanelError as error:
                failures.append(f"{label}: {error}")
                continue
            if "max_lags" not in options or fit.n_moments != result.n_moments:
                fits[label] = fit
        if failures:
            warn(f"{len(failures)} refit(s) failed, and are left out. {' '.join(failures)}")
        return fits

    def _changes(self, result: Result) -> Iterator[tuple[str, dict[str, Any], Panel]]:
        """Yield each refit's label, options and data. Each changes one thing, so the rest keep the fit's effects."""
        estimator, panel = self.estimator, self.panel
        own = {} if result.n_factors is None or not _has(estimator, "factors") else _fixed(*_rung_of(result))
        if _allows(estimator, {"max_lags": 2}) and result.instrument_groups:
            fewer = [count for count in (3, 2) if count < (estimator.max_lags or np.inf)]
            yield from ((f"{count} lags", own | {"max_lags": count}, panel) for count in fewer)
        assert result.fitted_values is not None
        first, last = np.flatnonzero(panel.periods.isin(result.fitted_values.index.unique(1)))[[0, -1]]
        # The earliest data that the equations read are their lags.
        first = max(first - _deepest_lag(str(result.formula), panel), int(has_row(panel).any(axis=0).argmax()))
        yield "Without first period", own, without_periods(panel, np.arange(panel.n_periods) <= first)
        yield "Without last period", own, without_periods(panel, np.arange(panel.n_periods) >= last)
        for rung in _neighbours(estimator, *_rung_of(result)) if own else ():
            yield effects_in_words(*rung).capitalize(), _fixed(*rung), panel


def _deepest_lag(formula: str, panel: Panel) -> int:
    with holding_warnings():
        outcome, regressors = bind_formula(formula, panel)
    return max(column.lag for x in (outcome, *regressors) for column in columns_of(x.expression))


def _has(estimator: Any, option: str) -> bool:
    return option in {field.name for field in dataclasses.fields(estimator)}


def _allows(estimator: Any, options: dict[str, Any]) -> bool:
    """Whether the estimator takes these options, whatever the data."""
    return (
        first_remedy(estimator, [options], lambda _: True) is not None
        if all(_has(estimator, x) for x in options)
        else False
    )


def _rung_of(result: Result) -> tuple[int, bool]:
    return result.n_factors or 0, bool(result.unit_effects)


def _fixed(n_factors: int, unit_effects: bool) -> dict[str, Any]:
    return {"factors": n_factors, "unit_effects": unit_effects, "max_factors": None}


def _neighbours(estimator: Any, n_factors: int, unit_effects: bool) -> list[tuple[int, bool]]:
    """Return the rung of the ladder below these effects and the one above, of those that the estimator takes."""
    height = 2 * n_factors + unit_effects
    sides = (range(height - 1, max(height - 3, 0), -1), range(height + 1, height + 3))
    rungs = ([(each // 2, bool(each % 2)) for each in side] for side in sides)
    return [rung for side in rungs for rung in [own for own in side if _allows(estimator, _fixed(*own))][:1]]


def narrowing(estimator: Any, setup: Setup, choice: ChosenFit, sets_up: Callable[[Any], object]) -> str | None:
    """Name one more assumption that might narrow an unbounded set, with a model that can be fitted to these data."""
    candidate, known = setup.candidates[choice.chosen], {(c.n_factors, c.unit_effects) for c in setup.candidates}
    choices: list[tuple[str, dict[str, Any]]] = []
    if _has(estimator, "factors"):
        rung = candidate.n_factors or 0, candidate.unit_effects
        lower = [own for own in _neighbours(estimator, *rung) if own < rung and own not in _rejected(setup, choice)]
        # A set allows for the rungs that were nearly chosen, so settling on one is an assumption too.
        rungs = [*lower, *[rung] * (len(setup.candidates) > 1)]
        untested = "" if choice.climb else " (if the test of that model does not reject it)"
        choices += [(f"that the errors hold {effects_in_words(*x)} and no more{untested}", _fixed(*x)) for x in rungs]
    if getattr(estimator, "instruments", None) is None:
        weak, endogenous = (tuple(getattr(estimator, name, ())) for name in ("predetermined", "endogenous"))
        if endogenous:
            roles = {"endogenous": (), "predetermined": weak + endogenous}
            choices.append((f"that {listing(endogenous)} does not respond to the current error", roles))
        elif weak:
            choices.append((f"that {listing(weak)} is strictly exogenous", {"predetermined": ()}))
    for words, options in choices:
        is_known = (options.get("factors"), options.get("unit_effects")) in known - {(None, None)}
        if first_remedy(estimator, [options], (lambda _: True) if is_known else sets_up) is not None:
            return f"assume {words}, as in {typed(dataclasses.replace(estimator, **options))}"
    return None


def _rejected(setup: Setup, choice: ChosenFit) -> set[tuple[int | None, bool]]:
    """Return the effects that the ladder tried and the data reject. To assume those would be no remedy."""
    if choice.climb is None:
        return set()
    rungs = [rung for rung, estimate in choice.estimates.items() if estimate.misfit > setup.critical.model[rung]]
    return {(setup.candidates[rung].n_factors, setup.candidates[rung].unit_effects) for rung in rungs}


def with_narrowing(result: Result, origin: Variants) -> Result:
    """Add the advice of ``narrowing`` to the last concern that recommends a set, and keep it for the set itself."""
    if not recommended_test(result.concerns) or (advice := origin.narrowing()) is None:
        return result
    concerns = list(result.concerns)
    last = max(at for at, concern in enumerate(concerns) if recommended_test([concern]))
    concerns[last] += f" If a set is unbounded, you might {advice}."
    return dataclasses.replace(result, concerns=tuple(concerns), _narrowing=advice)


def typed(value: Any) -> str:
    """Return an estimator, or one of its options, as a user would type it."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, tuple):
        return f"[{', '.join(map(typed, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{typed(key)}: {typed(own)}' for key, own in value.items())}}}"
    if callable(value):
        return name if (name := getattr(value, "__name__", "")).isidentifier() else "..."
    if not dataclasses.is_dataclass(value):
        return repr(value)
    given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if getattr(value, f.name) != f.default}
    given |= {"start": dict(given["start"])} if "start" in given else {}
    options = [typed(own) if name == "formula" else f"{name}={typed(own)}" for name, own in given.items()]
    return f"jp.{type(value).__name__}({', '.join(sorted(options, key=lambda text: text[0] != chr(34)))})"
