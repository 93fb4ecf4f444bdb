"""One estimator of a study's cell. A draw that the first draw's set-up does not suit gets a set-up of its own."""

from dataclasses import dataclass, field

import numpy as np

from jaxpanel.data.panel import Panel
from jaxpanel.engine.estimate import Status
from jaxpanel.errors import JaxpanelError, holding_warnings
from jaxpanel.estimators.estimator import Estimator, panel_for, prepare
from jaxpanel.montecarlo.chunk import Calls, Panels
from jaxpanel.montecarlo.design import panel_of
from jaxpanel.montecarlo.likeness import Likeness
from jaxpanel.montecarlo.record import Record, joined
from jaxpanel.programs.complete import presuming_complete
from jaxpanel.selection.setup import Setup

_MOST_KEPT = 256
"""How many further set-ups are remembered."""
_SINGULAR = (Status.NOT_FINITE, Status.SINGULAR_WEIGHT, Status.SINGULAR_CURVATURE)


@dataclass(frozen=True, eq=False)
class Entrant:
    """An estimator with its set-up on the first draw."""

    estimator: Estimator
    first: Calls
    keeps_cov: bool
    likeness: Likeness | None
    """What tells whether a draw is like the first, or None if every draw of the design is."""
    first_summary: bytes
    _others: dict[bytes, Calls | None] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, setup: Setup, first: Panel, keeps_cov: bool, may_vary: bool) -> "Entrant":
        likeness = Likeness.of(estimator, setup, first) if may_vary else None
        (summary,) = likeness.summaries({name: first[name][None] for name in first.columns}) if likeness else [b""]
        return cls(estimator, Calls.of(setup, keeps_cov), keeps_cov, likeness, summary)

    def record(self, panels: Panels, count: int) -> Record:
        """Estimate on the first so many panels, each as a fit would."""
        if self.likeness is None:
            return panels.record(self.first, np.arange(count), self.first.setup.candidates[0].names)
        columns = {name: np.asarray(stack)[:count] for name, stack in panels.columns.items()}

        def set_up(draw: int) -> Calls | None:
            return self._set_up({name: stack[draw] for name, stack in columns.items()})

        if len(self._others) > _MOST_KEPT:
            self._others.clear()
        summaries, known = self.likeness.summaries(columns), self._others | {self.first_summary: self.first}
        for draw, summary in enumerate(summaries):
            if summary not in known:
                known[summary] = self._others[summary] = set_up(draw)
        record = self._solved(panels, dict(enumerate(map(known.__getitem__, summaries))))
        # A draw may be singular only for a column that its own set-up would drop.
        if not (again := np.flatnonzero(np.isin(record.status, _SINGULAR))).size:
            return record
        order = np.arange(count)
        order[again] = count + np.arange(len(again))
        return joined([record, self._solved(panels, {draw: set_up(draw) for draw in again.tolist()})], order)

    def _solved(self, panels: Panels, by_draw: dict[int, Calls | None]) -> Record:
        """Return the records of some draws, in order. Those whose set-ups agree are solved together."""
        names, groups = self.first.setup.candidates[0].names, dict[object, tuple[Calls | None, list[int]]]()
        keys = {id(calls): calls and calls.key for calls in {id(each): each for each in by_draw.values()}.values()}
        for draw, calls in by_draw.items():
            groups.setdefault(keys[id(calls)], (calls, []))[1].append(draw)
        parts = [
            panels.record(calls, np.array(draws), names) if calls else Record.refused(len(draws), len(names))
            for calls, draws in groups.values()
        ]
        return joined(parts, np.argsort([draw for _, draws in groups.values() for draw in draws]))

    def _set_up(self, columns: dict[str, np.ndarray]) -> Calls | None:
        """Return how to solve a draw, or None if a fit would refuse it."""
        try:
            with holding_warnings():
                setup = prepare(self.estimator, panel_for(self.estimator, panel_of(columns)))
        except (JaxpanelError, np.linalg.LinAlgError):
            return None
        return self._at_its_pace(Calls.of(setup, self.keeps_cov))

    def _at_its_pace(self, calls: Calls) -> Calls:
        """Another layout may serve a single draw, so it is compiled quickly, as a fit is."""
        own, usual = (
            {(c.recipe, presuming_complete(c.program)) for c in x.setup.candidates} for x in (calls, self.first)
        )
        return calls if own <= usual else calls._replace(mode="quick")
