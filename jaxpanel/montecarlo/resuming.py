"""Whether a folder's replications are those that the study would give now, and which are still to run."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.job import Job
from jaxpanel.montecarlo.record import Chunk
from jaxpanel.montecarlo.workers import Finished, Span


def missing_spans(chunks: Mapping[int, Chunk], replications: int) -> list[Span]:
    """Return the runs of replications that no chunk holds."""
    spans, reached = [], 0
    for first in sorted(chunks):
        spans.append((reached, min(first, replications)))
        reached = max(reached, first + chunks[first].size)
    return [(first, stop) for first, stop in [*spans, (reached, replications)] if first < stop]


def require_same_cell(
    job: Job,
    facts: dict[str, Any],
    stored: dict[str, Any],
    chunks: Mapping[int, Chunk],
    is_finished: bool,
    run: Callable[[list[tuple[Job, list[Span]]]], Iterator[Finished]],
    out: object,
) -> None:
    """Compute stored replications again, since names and options cannot show that a user's function has changed.

    If the code is known to differ, all are compared, because an edit may affect a rare draw alone. Otherwise one is.
    """
    code, old_code = facts["code"], stored.get("code", {})
    is_plain = not job.uncompiled.functions and not job.uncompiled.tests
    if not chunks or (code == old_code and is_finished and is_plain):
        return
    is_edited = code != old_code and code["versions"] == old_code.get("versions")
    where = f" in the cell {facts['point']}" if facts["point"] else ""

    def refuse(what: str) -> OptionError:
        return OptionError(
            f"{out} holds another study: {what}{where}, so the design, an estimator or a test has changed. Choose a "
            "new folder."
        )

    for new, old in zip(facts["estimators"], stored["estimators"], strict=True):
        if new["parameters"] != old["parameters"]:
            raise refuse(f"{new['name']!r} now has other coefficients")
    numbers = np.concatenate([first + np.arange(chunk.size) for first, chunk in chunks.items()])
    rows = {
        number: (first, row) for first, c in chunks.items() for row, number in enumerate(range(first, first + c.size))
    }
    successes = np.concatenate([sum(record.status == 0 for record in chunk.records) for chunk in chunks.values()])
    sample = int(numbers[successes.argmax()])
    everything = [(first, first + chunk.size) for first, chunk in chunks.items()]
    for spans in ([(sample, sample + 1)], everything)[: 1 + is_edited]:
        for _, first, fresh in run([(job, spans)]):
            for row in range(fresh.size):
                place, old_row = rows[first + row]
                if what := _difference(facts, fresh, row, chunks[place], old_row, is_edited):
                    raise refuse(f"replication {first + row} of {what}")


def _difference(facts: dict[str, Any], new: Chunk, row: int, old: Chunk, old_row: int, is_edited: bool) -> str | None:
    tolerance = 1e-6 if is_edited else 1e-4  # Another release may solve to other digits.
    for own, fresh, stored in zip(facts["estimators"], new.records, old.records, strict=True):
        now, then = (np.stack([r.beta[at], r.std_error[at]]) for r, at in ((fresh, row), (stored, old_row)))
        same = np.isclose(now, then, rtol=tolerance, atol=tolerance * np.nan_to_num(then[1]), equal_nan=True).all()
        if stored.status[old_row] == 0 and not same:
            return f"{own['name']!r} now gives a different estimate"
        if stored.status[old_row] != 0 and fresh.status[row] == 0 and is_edited:
            return f"{own['name']!r} no longer fails"
    if new.tests is not None and old.tests is not None:
        same = np.isclose(new.tests[row], old.tests[old_row], rtol=1e-3, atol=1e-6, equal_nan=True).all(axis=1)
        return None if same.all() else f"the test {facts['tests'][same.argmin()]!r} now has a different outcome"
    return None
