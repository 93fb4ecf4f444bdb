"""Linear moments with the instrument sets of Im, Ahn, Schmidt and Wooldridge (1999)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpanel.data.rows import Rows, residuals
from jaxpanel.data.strict import StrictSet
from jaxpanel.objectives.linear import LinearModel, two_stage
from jaxpanel.objectives.sample import Sample
from jaxpanel.objectives.sigma import estimate_sigma


@dataclass(frozen=True)
class StrictModel(LinearModel):
    """Eq. 2.2, ``E[W_i'u_i] = 0``. As it stands, its first step is two-stage least squares."""

    instrument_set: StrictSet

    @property
    def complete_units(self) -> bool:
        return True

    def transform(self, sample: Sample) -> Sample:
        return sample._replace(units=sample.units._replace(z=self.instrument_set.parts(sample.units)))

    def instruments(self, rows: Rows) -> Array:
        return jnp.asarray(self.instrument_set.matrix(rows.z, rows.has_v))

    def with_sigma(self, kind: str, sample: Sample) -> tuple[Sample, Array]:
        """Attach the instruments, and estimate Sigma from the residuals of two-stage least squares."""
        plain = StrictModel(self.n_slopes, self.instrument_set)
        sample = plain.transform(sample)
        beta = two_stage(plain.summarise(sample), plain.instrument_moments(sample))
        sigma = estimate_sigma(kind, residuals(sample.units.v, beta), sample)
        return sample._replace(shared={"sigma": sigma}), sigma
