"""A concern has two readers: the user, who is told what to do next, and the reader of the user's paper."""

import json
import re
from collections.abc import Sequence
from typing import Self


class Concern(str):
    """The text for the user. Its ``caveat`` is a clause for a table's note, free of code and of variables' names."""

    caveat: str

    def __new__(cls, text: str, caveat: str = "") -> Self:
        concern = super().__new__(cls, text)
        concern.caveat = caveat
        return concern

    def followed_by(self, text: str) -> "Concern":
        return Concern(f"{self} {text}", self.caveat)


def caveats_of(concerns: Sequence[str]) -> tuple[str, ...]:
    """Return each caveat once. A concern that was stored without one gives its first clause, which holds no code."""

    def caveat(concern: str) -> str:
        clause = re.split(r"[.;:](?: |$)", concern)[0]
        return concern.caveat if isinstance(concern, Concern) else clause[:1].lower() + clause[1:]

    return tuple(dict.fromkeys(map(caveat, concerns)))


def set_call(name: str, test: str | None) -> str:
    """Return the call that gives a coefficient's confidence set."""
    return f"result.confidence_set({json.dumps(name, ensure_ascii=False)}" + (f', test="{test}")' if test else ")")


def recommended_test(concerns: Sequence[str]) -> str | None:
    """Return the test whose set some concern says to report. The text decides, so a stored result has one too."""
    found = re.search(r'confidence_set\(".*?"(?:, test="(\w+)")?\)', " ".join(concerns))
    return None if found is None else found[1] or "S"


NOT_CONVERGED = "the estimation did not converge"
REJECTED = "the data reject the model's restrictions"
FEW_CLUSTERS = "the clusters are few, so the standard errors may be too small"
WEAK_INSTRUMENTS = "the instruments are weak"
MANY_MOMENTS = "the moments are many for the sample, which biases the estimates"
OTHER_EFFECTS = "another number of factors fits about as well and gives other estimates"
FLAT = "values far outside the usual intervals fit about as well"


def on_selective_gaps(z: float, remedy: str) -> Concern:
    """Word a rejection by ``inference.gap_test``."""
    return Concern(
        f"Which periods a unit lacks is related to its effects (z = {z:.1f}). That can bias this estimate, and can "
        f"pass for a factor. {remedy}",
        "attrition is related to the units' effects, which may bias the estimates",
    )
