"""The table of the models that a rule chose among, and what to say of its choice."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpanel.engine.estimate import Status
from jaxpanel.errors import ConvergenceWarning, EstimationError, listing, warn
from jaxpanel.programs.plan import Outcome, misfits
from jaxpanel.programs.setup import Setup
from jaxpanel.results.text import effects_in_words


def describe_selection(setup: Setup, outcome: Outcome) -> tuple[pd.DataFrame, list[str]]:
    """Return ``result.selection`` and the notes on it. Refuse a choice that had no criterion to go by."""
    table = _table(setup, outcome)
    if len(setup.candidates) > 1 and table["lr" if setup.is_likelihood else "j"].isna().all():
        raise EstimationError(undecidable(by_scaled_j=outcome.climb is not None))
    chosen = setup.candidates[outcome.chosen]
    if outcome.climb is None:
        notes = [f"The number of factors was chosen from {table.index[0]} to {table.index[-1]}; see result.selection."]
        notes += _doubts(setup, outcome, table)
    else:
        tried = [setup.candidates[rung] for rung in outcome.estimates]
        first, last = (effects_in_words(rung.n_factors, rung.unit_effects) for rung in (tried[0], tried[-1]))
        notes = [f"The effects were chosen on a ladder from {first} to {last}; see result.selection."] * (
            len(tried) > 1
        )
        if (preferred := int(outcome.climb.preferred(setup.inputs.limits))) != outcome.chosen:
            failed = effects_in_words(setup.candidates[preferred].n_factors, setup.candidates[preferred].unit_effects)
            notes.append(f"The rule preferred {failed}, but that fit did not converge, so this is its next choice.")
        elif outcome.climb.least(setup.inputs.limits) != outcome.chosen:
            notes.append("A richer rung has a lower criterion, but this one is not rejected, so it is kept.")
        if chosen.inputs.starts is not None and len(tried) > 1:
            notes.append(
                "Every rung began at the given start, which can sway the choice. To prevent that, set factors."
            )
            warn(notes[-1])
        # The slopes are the last columns, since they may have any name.
        slopes = pd.DataFrame(
            outcome.climb.slopes[list(outcome.estimates)], table.index, chosen.names[: setup.n_slopes]
        )
        table = pd.concat([table, slopes], axis=1)
    if setup.capped and chosen.n_factors == setup.candidates[-1].n_factors:
        most = chosen.n_factors or 0
        notes.append(f"The rule chose the most factors that it tried ({most}). Set max_factors={most + 1} to try more.")
        warn(notes[-1])
    return table, notes


def undecidable(by_scaled_j: bool) -> str:
    """Explain that no number of factors has a criterion."""
    if by_scaled_j:
        return "No rung has a J to be judged by, because the units or clusters are too few. Set factors=1."
    return (
        "No number of factors has a J to be judged by, because the moments' covariance is singular. Set "
        'factors="auto", whose J needs no inverse of it, or give a number, such as factors=1.'
    )


def _table(setup: Setup, outcome: Outcome) -> pd.DataFrame:
    tried, estimates = list(outcome.estimates), list(outcome.estimates.values())
    df, thresholds, columns = setup.df[tried], setup.inputs.thresholds[tried], dict[str, Any]()
    misfit = misfits(setup.plan, estimates)
    if outcome.climb is not None:
        columns["unit_effects"] = [setup.candidates[rung].unit_effects for rung in tried]
        if setup.is_likelihood:  # The ratios are against the highest rung that was reached.
            df, thresholds = df - df[-1], (thresholds - thresholds[-1]) * outcome.climb.inflation
        else:
            misfit = outcome.climb.score[tried]
    if setup.is_likelihood:
        columns |= {"loglik": [-float(estimate.criterion) for estimate in estimates], "lr": misfit, "df": df}
    else:
        columns |= {"j": misfit, "df": df}
    if not setup.plan.relative:  # The ratio against a model with too many factors is not chi-squared.
        columns["pval"] = np.where(df > 0, chdtrc(np.maximum(df, 1), np.maximum(misfit, 0)), np.nan)
    columns |= {"critical_value": thresholds} if setup.plan.sequential else {"criterion": misfit - thresholds}
    columns["converged"] = [int(estimate.status) == Status.CONVERGED for estimate in estimates]
    columns["chosen"] = np.equal(tried, outcome.chosen)
    return pd.DataFrame(columns, index=pd.Index([setup.candidates[each].n_factors for each in tried], name="n_factors"))


def _doubts(setup: Setup, outcome: Outcome, table: pd.DataFrame) -> list[str]:
    """Warn of the candidates that might have been chosen, had they been solved."""
    # An unfinished solve overstates its misfit. That matters only if a misfit of zero would change the choice.
    if setup.plan.sequential:
        could_win = np.arange(len(table)) < outcome.chosen
    else:
        could_win = (-setup.inputs.thresholds < table["criterion"].iloc[outcome.chosen]) | setup.plan.relative
    could_win &= ~table["chosen"].to_numpy()
    singular = table["j"].isna().to_numpy() if "j" in table else np.zeros(len(table), dtype=bool)
    notes = []
    if counts := list(table.index[could_win & singular]):
        notes.append(f"With {listing(counts)} factors the moments' covariance is singular, so the rule had no J there.")
        warn(f'{notes[-1]} Set factors="auto" and weighting="auto" to judge every number of factors.')
    if counts := list(table.index[could_win & ~singular & ~table["converged"]]):
        notes.append(f"The fit with {listing(counts)} factors did not converge, so the choice is in doubt.")
        warn(f"{notes[-1]} See result.selection, or lower max_factors.", ConvergenceWarning)
    return notes
