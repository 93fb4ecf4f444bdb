"""Several fits side by side."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from jaxpanel import _options
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.results import text
from jaxpanel.results.coefficients import Coefficients
from jaxpanel.results.formats import Entry, Table
from jaxpanel.results.printable import Printable
from jaxpanel.results.result import Result, has_moments

Fits: TypeAlias = Coefficients | Iterable[Coefficients] | Mapping[str, Coefficients]


def _tested(key: str, field: str) -> Callable[[Result], Any]:
    return lambda fit: getattr(fit.tests[key], field) if key in fit.tests and fit.tests[key].reason is None else None


_FACTS: dict[str, tuple[Callable[[Result], Any], int]] = {
    "Observations": (lambda fit: fit.nobs, 0),
    "Units": (lambda fit: fit.n_units, 0),
    "Clusters": (lambda fit: fit.n_clusters, 0),
    "Moments": (lambda fit: fit.n_moments if has_moments(fit) else None, 0),
    "Factors": (lambda fit: fit.n_factors, 0),
    "Log-likelihood": (lambda fit: fit.loglik, 2),
    "J": (_tested("j", "stat"), 2),
    "J df": (_tested("j", "df"), 0),
    "J p-value": (_tested("j", "pval"), 3),
    "Kind of J": (lambda fit: "scaled" if fit.j_stat.name.startswith("Scaled") and not fit.j_stat.reason else None, 0),
    "AR(1) p-value": (_tested("ar1", "pval"), 3),
    "AR(2) p-value": (_tested("ar2", "pval"), 3),
    "Robust Hausman p-value": (_tested("hausman_robust", "pval"), 3),
    "Standard errors": (lambda fit: fit.cov_type, 0),
    "Concerns": (lambda fit: len(fit.concerns) or None, 0),
}
"""How to get each row below the coefficients, and its decimals."""


def compare(
    results: Fits,
    *,
    coefficients: Sequence[str] | Mapping[str, str] | None = None,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    decimals: int = 4,
) -> "Comparison":
    """Put fits side by side, with stars, tests and counts.

    Args:
        results: A list of fits, or a dict of them by column heading.
        coefficients: The rows to show, or a dict of their labels. By default, all but the period dummies.
        stars: The p-values below which each further star appears; False for none.
        decimals: How many to show. A number that they would hide gets an exponent.
    """
    levels = (0.1, 0.05, 0.01) * stars if isinstance(stars, bool) else stars
    if not isinstance(levels, Iterable):
        raise OptionError(f"stars must be a list of p-values, such as [0.05, 0.01], or False; not {stars!r}.")
    fits, levels = labelled(results), sorted((_options.number("Each of stars", p, 0, 1) for p in levels), reverse=True)
    return Comparison(fits, chosen_rows(fits, coefficients), levels, _options.count("decimals", decimals, 0))


def labelled(results: Fits) -> dict[str, Coefficients]:
    """Return the fits by heading: as given, or by estimator, with numbers if that repeats."""
    given = [results] if isinstance(results, Coefficients) or not isinstance(results, Iterable) else results
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, Coefficients) for fit in fits):
        raise OptionError("Give a list or a dict of results, each of which an estimator's fit() has returned.")
    names = list(map(str, given)) if isinstance(given, Mapping) else [getattr(fit, "estimator", "") for fit in fits]
    if len(set(names)) < len(names) or not all(names):
        names = [f"({number}) {name}".strip() for number, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def chosen_rows(
    fits: Mapping[str, Coefficients], coefficients: Sequence[str] | Mapping[str, str] | None
) -> dict[str, str]:
    """Return the label of each coefficient to show."""
    known = dict.fromkeys(name for fit in fits.values() for name in fit.params.index)
    if coefficients is None:
        dummies = {name for fit in fits.values() for name in getattr(fit, "time_dummies", ())}
        return {name: name for name in known if name not in dummies}
    for name in (names := _options.names("coefficients", coefficients)):
        if name not in known:
            raise OptionError(f"No fit has the coefficient {name!r}. {suggestion(name, known, 'coefficients')}")
    return {name: str(coefficients[name]) if isinstance(coefficients, Mapping) else name for name in names}


class Comparison(Printable):
    """What ``compare`` returns. Each format comes as text, and given a path also replaces that file atomically."""

    def __init__(self, fits: dict[str, Coefficients], rows: dict[str, str], levels: list[float], decimals: int) -> None:
        self._fits, self._rows, self._levels, self._decimals = fits, rows, levels, decimals

    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers, with a column for each fit and rows by ``term`` and ``statistic``."""
        tidy = [fit.tidy() for fit in self._fits.values()]
        keys = [(name, statistic) for name in self._rows for statistic in ("estimate", "std_error", "pvalue")]
        rows = [[table[statistic].get(name) for table in tidy] for name, statistic in keys]
        facts = self._facts()
        labels = [(self._rows[name], statistic) for name, statistic in keys] + [(label, "") for label in facts]
        index = pd.MultiIndex.from_tuples(labels, names=["term", "statistic"])
        return pd.DataFrame(rows + list(facts.values()), index, list(self._fits), dtype=object)

    def _facts(self) -> dict[str, list[Any]]:
        fits = [fit if isinstance(fit, Result) else None for fit in self._fits.values()]
        facts = {label: [fit and get(fit) for fit in fits] for label, (get, _) in _FACTS.items()}
        if len({fit.outcome for fit in fits if fit}) > 1:
            facts["Outcome"] = [fit and fit.outcome for fit in fits]
        if any(fit and fit.n_factors is not None for fit in fits):
            facts["Unit effects"] = [
                fit and fit.formula and text.effects_in_table(fit.unit_effects, fit.estimator) for fit in fits
            ]
        if any(fit and fit.time_effects for fit in fits):
            facts["Period effects"] = [fit and fit.formula and ("yes" if fit.time_effects else "no") for fit in fits]
        if any(fit and not fit.converged for fit in fits):
            facts["Converged"] = [fit and ("yes" if fit.converged else "NO") for fit in fits]
        return {label: row for label, row in facts.items() if any(value is not None for value in row)}

    def _table(self) -> Table:
        tidy, estimates = [fit.tidy() for fit in self._fits.values()], []
        for name, label in self._rows.items():
            pairs = [self._cells(table.loc[name]) if name in table.index else (Entry(""), Entry("")) for table in tidy]
            estimates += [
                [Entry(first), *row] for first, row in zip((label, ""), zip(*pairs, strict=True), strict=True)
            ]
        facts = [[Entry(label), *(_fact(label, value) for value in row)] for label, row in self._facts().items()]
        legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1))
        sections = [[[Entry(""), *map(Entry, self._fits)]], estimates, facts]
        notes = [f"Standard errors in brackets. {legend}".strip()]
        for heading, fit in self._fits.items():
            notes += [f"Concern, {heading}: {concern}" for concern in getattr(fit, "concerns", ())]
        return Table([section for section in sections if section], notes)

    def _cells(self, row: pd.Series) -> tuple[Entry, Entry]:
        estimate, error = (text.number(row[name], self._decimals) for name in ("estimate", "std_error"))
        return Entry(estimate, sum(float(row["pvalue"]) < level for level in self._levels)), Entry(f"({error})", 0)


def _fact(label: str, value: Any) -> Entry:
    return Entry(value or "") if isinstance(value, str | None) else Entry(f"{value:,.{_FACTS[label][1]}f}", 0)
