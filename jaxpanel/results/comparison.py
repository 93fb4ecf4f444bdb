"""Several fits side by side."""

from collections.abc import Mapping, Sequence

from jaxpanel.results import text
from jaxpanel.results.result import Result


def side_by_side(results: Mapping[str, Result], coefficients: Sequence[str]) -> text.Text:
    """Return a table with a column for each fit: the coefficients over their standard errors, then the counts."""
    fits = list(results.values())
    estimates = []
    for name in coefficients:
        estimates.append([name, *(text.number(fit.params[name]) + " " for fit in fits)])
        estimates.append(["", *(f"({text.number(fit.std_errors[name])})" for fit in fits)])
    facts = [
        ["Factors", *("-" if fit.n_factors is None else str(fit.n_factors) for fit in fits)],
        ["Units", *(f"{fit.n_units:,}" for fit in fits)],
        ["Moments", *(str(fit.n_moments) for fit in fits)],
        ["J (df)", *(f"{text.fixed(fit.j_stat.stat, 1)} ({fit.j_stat.df})" for fit in fits)],
        ["J p-value", *(text.fixed(fit.j_stat.pval, 3) for fit in fits)],
    ]
    return text.Text("\n".join(text.table([[["", *results]], estimates, facts])))
