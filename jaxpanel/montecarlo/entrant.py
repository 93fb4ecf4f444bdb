"""One estimator of a study's cell. A draw that the first draw's set-up does not suit gets a set-up of its own."""

import collections
from dataclasses import dataclass, field

import numpy as np

from jaxpanel.data.panel import Panel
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


@dataclass(frozen=True, eq=False)
class Entrant:
    """An estimator with its set-up on the first draw."""

    estimator: Estimator
    first: Calls
    keeps_cov: bool
    likeness: Likeness | None
    """None if every draw of the design is like the first."""
    first_summary: bytes
    _others: dict[bytes, Calls | None] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, setup: Setup, first: Panel, keeps_cov: bool, may_vary: bool) -> "Entrant":
        likeness = Likeness.of(estimator, setup, first) if may_vary else None
        (summary,) = likeness.summaries({name: first[name][None] for name in first.columns}) if likeness else [b""]
        return cls(estimator, Calls.of(setup, keeps_cov), keeps_cov, likeness, summary)

    def record(self, panels: Panels, count: int) -> Record:
        """Estimate on the first so many panels, each as a fit would."""
        names = self.first.setup.candidates[0].names
        if self.likeness is None:
            return panels.record(self.first, np.arange(count), names)
        columns = {name: np.asarray(stack)[:count] for name, stack in panels.columns.items()}
        alike = collections.defaultdict[bytes, list[int]](list)
        for draw, summary in enumerate(self.likeness.summaries(columns)):
            alike[summary].append(draw)
        groups = dict[object, tuple[Calls | None, list[int]]]()
        for summary, draws in alike.items():
            calls = self._calls(summary, {name: stack[draws[0]] for name, stack in columns.items()})
            groups.setdefault(calls and calls.key, (calls, []))[1].extend(draws)
        parts = [
            panels.record(calls, np.array(draws), names) if calls else Record.refused(len(draws), len(names))
            for calls, draws in groups.values()
        ]
        return joined(parts, np.argsort([draw for _, draws in groups.values() for draw in draws]))

    def _calls(self, summary: bytes, columns: dict[str, np.ndarray]) -> Calls | None:
        """Return how to solve the draws that have this summary, or None if a fit would refuse them."""
        if summary == self.first_summary:
            return self.first
        if summary in self._others:
            return self._others[summary]
        try:
            with holding_warnings():
                setup = prepare(self.estimator, panel_for(self.estimator, panel_of(columns)))
            calls: Calls | None = self._at_its_pace(Calls.of(setup, self.keeps_cov))
        except (JaxpanelError, np.linalg.LinAlgError):
            calls = None
        if len(self._others) < _MOST_KEPT:
            self._others[summary] = calls
        return calls

    def _at_its_pace(self, calls: Calls) -> Calls:
        """Another layout may serve a single draw, so it is compiled quickly, as a fit is."""
        own, usual = (
            {(c.recipe, presuming_complete(c.program)) for c in x.setup.candidates} for x in (calls, self.first)
        )
        return calls if own <= usual else calls._replace(mode="quick")
