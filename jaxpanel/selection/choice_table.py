"""The table of the models that a rule chose among, and what to say of its choice."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxpanel.engine.estimate import Status
from jaxpanel.errors import ConvergenceWarning, EstimationError, listing, warn
from jaxpanel.selection.choosing import ChosenFit
from jaxpanel.selection.setup import Setup


def describe_selection(setup: Setup, choice: ChosenFit) -> tuple[pd.DataFrame, list[str]]:
    """Return ``result.selection`` and the notes on it. Refuse a choice that had no criterion to go by."""
    table = _table(setup, choice)
    if len(setup.candidates) > 1 and table["lr" if setup.is_likelihood else "j"].isna().all():
        raise EstimationError(undecidable(by_scaled_j=choice.climb is not None))
    chosen = setup.candidates[choice.chosen]
    if choice.climb is None:
        notes = [f"The number of factors was chosen from {table.index[0]} to {table.index[-1]}; see result.selection."]
        notes += _doubts(setup, choice, table)
    else:
        tried = [setup.candidates[rung] for rung in choice.estimates]
        first, last = tried[0].effects, tried[-1].effects
        notes = [f"The effects were chosen on a ladder from {first} to {last}; see result.selection."] * (
            len(tried) > 1
        )
        if (preferred := int(choice.climb.preferred())) != choice.chosen:
            failed = setup.candidates[preferred].effects
            notes.append(f"The rule preferred {failed}, but that fit did not converge, so this is its next choice.")
        elif choice.climb.least() != choice.chosen:
            notes.append("A richer rung has a lower criterion, but this one is not rejected, so it is kept.")
        if chosen.inputs.starts is not None and len(tried) > 1:
            notes.append(
                "Every rung began at the given start, which can sway the choice. To prevent that, set factors."
            )
            warn(notes[-1])
        # The slopes are the last columns, since they may have any name.
        slopes = pd.DataFrame(choice.climb.slopes[list(choice.estimates)], table.index, chosen.names[: setup.n_slopes])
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


def _table(setup: Setup, choice: ChosenFit) -> pd.DataFrame:
    tried, estimates = list(choice.estimates), list(choice.estimates.values())
    df, thresholds, columns = setup.df[tried], setup.thresholds[tried], dict[str, Any]()
    misfit = setup.misfits(*np.array([(estimate.criterion, estimate.misfit) for estimate in estimates]).T)
    if choice.climb is not None:
        columns["unit_effects"] = [setup.candidates[rung].unit_effects for rung in tried]
        if setup.is_relative:  # The ratios are against the highest rung that was reached.
            df, thresholds = df - df[-1], (thresholds - thresholds[-1]) * choice.climb.inflation
        else:
            misfit = choice.climb.score[tried]
    if setup.is_likelihood:
        columns |= {"loglik": [-float(estimate.criterion) for estimate in estimates], "lr": misfit, "df": df}
    else:
        columns |= {"j": misfit, "df": df}
    if not setup.is_relative:  # The ratio against a model with too many factors is not chi-squared.
        columns["pval"] = np.where(df > 0, chdtrc(np.maximum(df, 1), np.maximum(misfit, 0)), np.nan)
    columns |= {"critical_value": thresholds} if setup.is_sequential else {"criterion": misfit - thresholds}
    columns["converged"] = [int(estimate.status) == Status.CONVERGED for estimate in estimates]
    columns["chosen"] = np.equal(tried, choice.chosen)
    return pd.DataFrame(columns, index=pd.Index([setup.candidates[each].n_factors for each in tried], name="n_factors"))


def _doubts(setup: Setup, choice: ChosenFit, table: pd.DataFrame) -> list[str]:
    """Warn of the candidates that might have been chosen, had they been solved."""
    # An unfinished solve overstates its misfit. That matters only if a misfit of zero would change the choice.
    if setup.is_sequential:
        could_win = np.arange(len(table)) < choice.chosen
    else:
        could_win = (-setup.thresholds < table["criterion"].iloc[choice.chosen]) | setup.is_relative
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
