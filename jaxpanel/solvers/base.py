"""What every solver offers."""

import abc
from dataclasses import dataclass

from jax import Array

from jaxpanel import _options
from jaxpanel.solvers.problems import Earlier, Problem, Solution


@dataclass(frozen=True, kw_only=True)
class Solver(_options.Options, abc.ABC):
    """A minimiser's settings: immutable and hashable, so that it can be a static argument."""

    max_steps: int = 500
    tol: float = 1e-8

    def __post_init__(self) -> None:
        self._set("max_steps", _options.count("max_steps", self.max_steps, 1))
        self._set("tol", _options.number("tol", self.tol, above=0, below=1))

    @abc.abstractmethod
    def _minimise(self, problem: Problem, start: Array, active: Array, known: Earlier | None = None) -> Solution:
        """Minimise from one start. If ``active`` is false, take no step."""
