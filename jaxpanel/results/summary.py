"""The summary of a fit, as text and as HTML."""

import math
from typing import TYPE_CHECKING

from jaxpanel.data.dropped import dropped_lines
from jaxpanel.data.facts import sample_lines
from jaxpanel.errors import listing
from jaxpanel.results import formats, text
from jaxpanel.results.coefficients import coefficient_rows, coefficient_table
from jaxpanel.results.formats import Entry, Table
from jaxpanel.selection.setup import effects_in_words

if TYPE_CHECKING:
    from jaxpanel.results.result import Result

_TESTS = ("model", "j", "sargan", "ar1", "ar2", "serial1", "constant_effect", "hausman", "hausman_robust")


class Summary(text.Text):
    """Text that a notebook shows as HTML."""

    markup: str = ""

    def _repr_html_(self) -> str:
        return self.markup


def summarise(result: "Result") -> Summary:
    """Put a heading above the table of a fit's coefficients, and remarks below it."""
    above, coefficients, below = _heading(result), coefficient_table(result), _remarks(result)
    lines = [*above[:1], *(line for each in above[1:] for line in text.wrapped(each, 100)), coefficients]
    summary = Summary("\n".join([*lines, *(line for remark in below for line in text.wrapped(remark, 100))]))
    header, *rows = coefficient_rows(result)
    body = [[Entry(name), *(Entry(cell, 0) for cell in cells)] for name, *cells in rows]
    title, *facts = (formats.html_text(line).replace("   ", " &emsp; ") for line in above)
    table = formats.as_html(Table([[list(map(Entry, header))], body], below))
    summary.markup = f"<div><p><strong>{title}</strong><br>{'<br>'.join(facts)}</p>\n{table}</div>"
    return summary


def has_moments(result: "Result") -> bool:
    """Whether the moments and J are worth showing. Those of least squares, which is exactly identified, are not."""
    return result.n_moments is not None and result.instruments != list(result.params.index)


def _heading(result: "Result") -> list[str]:
    facts = [f"Units: {result.n_units:,}", f"Observations: {result.nobs:,}"]
    if result.n_clusters is not None:
        facts.append(f"Clusters: {result.n_clusters:,}")
    if has_moments(result):
        facts.append(f"Moments: {result.n_moments:,}")
    if result.n_factors is not None:
        facts.append(f"Factors: {result.n_factors}")
    if result.loglik is not None:
        facts.append(f"Log-likelihood: {result.loglik:.3f}")
    title = f"{result.estimator} ({result.method})" + (f": {result.formula}" if result.formula else "")
    lines = [title, "   ".join(facts), *sample_lines(result.sample)]
    if result.formula and result.unit_effects is not None:
        is_random = result.estimator in text.WITH_RANDOM_EFFECTS
        effects = effects_in_words(result.n_factors, result.unit_effects, result.time_effects, is_random)
        lines.append(f"Model: {effects}")
    return lines + [f"NOT CONVERGED: {result.status}."] * (not result.converged)


def _remarks(result: "Result") -> list[str]:
    clusters = " and ".join(result.sample.clusters)
    remarks = [f"Standard errors: {result.cov_type}" + f", clustered by {clusters}" * bool(clusters)]
    shares = {"R-squared": result.rsquared, "Within R-squared": result.rsquared_within}
    if shown := [f"{label}: {share:.4f}" for label, share in shares.items() if share is not None]:
        remarks.append("   ".join(shown))
    if result.instrument_groups:
        remarks.append(
            f"Instruments: {listing([f'{n:,} from {group}' for group, n in result.instrument_groups.items()], 12)}"
        )
    for name, row in () if result.first_stage is None else result.first_stage.iterrows():
        conditional = f", conditional F = {row.conditional_f:.2f}" * (len(result.first_stage) > 1)  # type: ignore[arg-type]
        test = f"F = {row.f_stat:.2f} on {row.df:.0f} instrument(s){conditional}"
        test = "no F, since its moments' covariance is singular" if math.isnan(row.f_stat) else test
        remarks.append(f"First stage of {name}: {test}, partial R-squared = {row.partial_rsquared:.4f}")
    shows_j = has_moments(result) or result.loglik is not None
    remarks += [repr(result.tests[key]) for key in _TESTS if key in result.tests and (key != "j" or shows_j)]
    if result.variance_components:
        remarks.append(", ".join(f"{name} = {text.number(x)}" for name, x in result.variance_components.items()))
    remarks += [*result.notes, *dropped_lines(result.dropped, most=4)]
    return remarks + [f"CONCERN: {concern}" for concern in result.concerns]
