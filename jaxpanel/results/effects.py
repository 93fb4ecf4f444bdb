"""Words for the effects that a model has."""

_RANDOM = ("RandomEffects", "GLS", "Between")
"""The estimators whose unit effects must be uncorrelated with every regressor."""


def in_words(n_factors: int | None, unit_effects: bool | None, time_effects: bool = False, estimator: str = "") -> str:
    """Return a phrase such as "unit effects, period effects and 1 factor"."""
    parts = [f"{'random ' * (estimator in _RANDOM)}unit effects"] if unit_effects else []
    parts += ["period effects"] * time_effects
    parts += [f"{n_factors} factor{'s' * (n_factors > 1)}"] if n_factors else []
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]])) or "no effects"


def in_table(unit_effects: bool | None, estimator: str) -> str | None:
    """Return the cell of a table's row of unit effects."""
    return None if unit_effects is None else "no" if not unit_effects else "random" if estimator in _RANDOM else "yes"
