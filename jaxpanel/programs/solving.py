"""The unit that is compiled: solve one model on one sample. A fit calls it once, and a study maps it over draws."""

from jaxpanel._arrays import AnyArray, ByUnit
from jaxpanel.engine.estimate import Estimate, Inputs
from jaxpanel.engine.sample import Sample, sample_of
from jaxpanel.programs.idle import idling
from jaxpanel.programs.program import Program


def estimate_once(program: Program, arrays: ByUnit, inputs: Inputs, weights: AnyArray | None = None) -> Estimate:
    """Run one program, after its pilot if it has one and the inputs lack that estimate. This is traceable."""

    def sample() -> Sample:
        counted_once = sample_of(own_arrays(program, arrays), inputs.sigma)
        return counted_once if weights is None else counted_once.with_copies(weights)

    if program.pilot is not None and inputs.anchor is None:
        own = Inputs(neighbours=inputs.neighbours, thorough=inputs.thorough)
        inputs = inputs._replace(anchor=estimate_once(program.pilot, arrays[1], own, weights).beta)
    return (program if inputs.in_use is None else idling(program, inputs.in_use)).solve(sample(), inputs)


def own_arrays(program: Program, arrays: ByUnit) -> ByUnit:
    """Return a program's arrays without its pilot's."""
    return arrays if program.pilot is None else arrays[0]
