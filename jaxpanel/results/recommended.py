"""What a table or a plot shows of a fit whose concerns disown its intervals."""

from collections.abc import Iterable, Mapping, Sequence

from jaxpanel.errors import OptionError
from jaxpanel.results.coefficients import Coefficients, caveats_in, set_for
from jaxpanel.results.confidence_set import ConfidenceSet
from jaxpanel.selection.caveats import recommended_test

SET_METHODS = {
    "scaled": "a test of the moment conditions that allows for many moments and rival minima",
    "calibrated": "a likelihood-ratio test with simulated critical values",
    "S": "the S test of Stock and Wright (2000)",
}
"""For a table's reader: what each recommended set inverts."""
_IN_QUOTES = "\u2018{}\u2019"


def recommended_sets(fit: Coefficients, names: Iterable[str], level: float = 0.95) -> dict[str, ConfidenceSet]:
    """Return the set that a fit's concerns recommend, if they do, for each of these coefficients that it has."""
    if (test := recommended_test(fit.concerns)) is None:
        return {}
    return {name: set_for(fit, name, test, level) for name in names if name in fit.params.index}


def quoted(headings: Sequence[str]) -> str:
    """Refer to some columns."""
    return f"column{'s' * (len(headings) > 1)} {', '.join(map(_IN_QUOTES.format, headings))}"


def set_notes(fits: Mapping[str, Coefficients], sets: Mapping[str, Mapping[str, ConfidenceSet]]) -> list[str]:
    """Explain the sets that do not look like intervals."""
    pairs = [(fits[heading].params[name], own) for heading, found in sets.items() for name, own in found.items()]
    notes = ["A set on several lines is the union of those pieces."] * any(own.disjoint for _, own in pairs)
    if any(not any(low <= value <= high for low, high in own.intervals) for value, own in pairs):
        notes.append("Where a set leaves out the estimate, its test rejects the model at that value.")
    return notes


def caveat_notes(fits: Mapping[str, Coefficients]) -> list[str]:
    """Return a sentence for each group of columns that share some caveats."""
    headings: dict[str, list[str]] = {}
    for heading, fit in fits.items():
        for caveat in caveats_in(fit):
            headings.setdefault(caveat, []).append(heading)
    shared: dict[tuple[str, ...], list[str]] = {}
    for caveat, own in headings.items():
        shared.setdefault(tuple(own), []).append(caveat)
    notes = []
    for group, caveats in sorted(shared.items(), key=lambda item: -len(item[0])):
        clauses = "; ".join(caveats)
        if len(fits) == 1:
            notes.append(f"{clauses[0].upper()}{clauses[1:]}.")
        else:
            notes.append(f"{'All columns' if len(group) == len(fits) else f'In {quoted(group)}'}: {clauses}.")
    return notes


def own_notes(notes: object) -> list[str] | None:
    """Check the option ``notes``. Return the user's, or None if there are to be none at all."""
    if notes is None or notes is True:
        return []
    if isinstance(notes, str):
        notes = [notes] * bool(notes)
    if notes is not False and not (isinstance(notes, list | tuple) and all(isinstance(x, str) for x in notes)):
        raise OptionError(f'notes must be a list of texts, such as ["Source: the PSID."], or False; not {notes!r}.')
    return list(notes) if isinstance(notes, list | tuple) and notes else None
