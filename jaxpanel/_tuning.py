"""Every constant that was tuned and that can change an estimate, a choice or a concern.

Those of the ladder and the concerns were set on the designs in configs/defaults. docs/default-fit.md gives the error
rates there, and on the designs in configs/fresh, which must stay out of any tuning.

A constant that only guards against rounding, or only affects speed, stays beside its code.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants, in the order in which a default fit meets them."""

    # The weighting

    units_per_moment: int = 3
    """With fewer units or clusters for each moment, an efficient weight is too noisy to be worth a second step."""
    units_per_instrument: int = 2
    """A thin period spoils that weight too, so each needs this many units for each of its instruments."""
    crowded: float = 0.75
    """Once the moments number this share of the units, Hansen's J has little power, and the fit warns."""
    most_units_lost: float = 0.25
    """A quasi-difference warns, or takes another window, once it would lose more than this share of the units."""

    # The search

    plain_starts: int = 5
    """The number of the model's own starts, which come first. ``n_starts=5`` runs these alone."""
    brief_starts: int = 3
    """A rung that is only being judged gets so many of them, since the scattered ones seldom change a choice."""
    random_starts: tuple[int, int, int] = (2, 8, 12)
    """The numbers of random starts that always run, that follow if those disagree, and that follow if one of these goes
    lower. With several factors the minima can have narrow basins, so then a disagreement calls for them all."""
    agreeing_starts: int = 3
    """A minimum that fewer starts reached may have been luck, so the search goes on."""
    twin_decay: float = 0.4
    """With a lag of one, a factor that decays at about this rate fits an autoregression's moments: a rival minimum."""
    arrival: float = 0.02
    """A start stops within this relative distance of a known minimum, since its last steps would only repeat it."""
    hopeless: tuple[tuple[int, float], ...] = ((8, 4.0), (20, 0.5), (50, 0.0))
    """After so many steps, a start is dropped if it will stay above the best by this share of the criterion."""
    outlook: int = 30
    """Before it is dropped, a start is credited with so many more steps like its next, since some speed up late."""

    # The ladder

    least_penalty: float = 2.2
    """A factor that is not there still fits the leading singular vector of the noise, and so lowers J by up to twice
    the degrees of freedom that it takes. The penalty must stay above that in small samples."""
    decisive: float = 2.0
    """A rung that would win at this multiple of the penalty is kept, even if it contradicts a simpler one."""
    most_inflation: float = 2.0
    """A likelihood's ratios are scaled down by no more, since too few factors cost more than too many."""

    # The concerns

    level: float = 0.05
    """J rejects a model at the usual level."""
    second_level: float = 0.01
    """The scaled J is a second test of the same model, so it gets a stricter one."""
    interval: float = 1.96
    """A slope differs from another if it is outside the 95% interval, which spans this many errors to each side."""
    rivals: int = 3
    """The number of other minima that are examined, the lowest first. Each costs a pass over the data."""
    widening: float = 2.5
    """A rise in the scaled J is not chi-squared, so the scaled set widens its critical value by this factor."""
    close: float = 0.05
    """A minimum whose criterion is within this share of the estimate's is a rival, whatever its scaled J. Leaving out
    one unit in twenty often puts it first."""
    tie: float = 0.3
    """The penalty is a convention, so two rungs are tied if changing it by this share would reverse their order."""
    reach: float = 1.6
    """More effects should cost precision. A factor is suspect if a simpler rung's interval reaches this many of the
    chosen one's half-widths from the estimate."""
    probe: float = 6.0
    """The criterion is compared with a quadratic so many errors away, well outside the interval that relies on it."""
    least_rise: float = 0.6
    """There the fit's own criterion must have risen by this share of the quadratic's rise."""
    least_scaled_rise: float = 0.45
    """The scaled J must have risen by this share. It is lower because that statistic is the noisier."""
    probe_steps: int = 30
    """A probe takes no more steps. One that stops short overstates the rise, and so raises no false concern."""
    probe_tolerance: float = 1e-4
    """A probe is only compared with a threshold, so it needs few digits."""
    steps_to_target: int = 300
    """A probe gives up once it would need so many more steps like its next. At 30, a tenth of the flags are lost."""
    most_bias: float = 0.4
    """A bias of more standard errors lowers the coverage of a 95% interval by two points or more."""
    least_strength: float = 10.0
    """A first stage needs this strength, by Staiger and Stock's (1997) rule of thumb for an F statistic."""
    least_dynamic_f: float = 2.0
    """Below this conditional F, difference and system GMM's instruments are weak."""
    selective_gaps: float = 2.33
    """The test of attrition is one more test of the model, so its normal statistic gets a level of 1%."""
    few_clusters: int = 20
    """With fewer clusters, a sandwich is too noisy for a normal interval."""
    runaway: float = 100.0
    """A coefficient of an unconverged fit is running away once its term is this many times the size of the outcome."""

    # FactorML. It shares ``level``, ``interval`` and ``rivals`` with the rest.

    likelihood_starts: int = 4
    """The slopes start at least squares, and with the lag at 0, 0.5 and 0.95, since rival minima differ most in it."""
    least_variance: float = 1e-4
    """An error's variance stays above this share of what the past leaves of its outcome's. Zero has no inverse."""
    likelihood_penalty: tuple[tuple[int, int], tuple[float, float]] = ((6, 9), (2.0, 3.3))
    """Between these numbers of equations, the least penalty rises from the one to the other. A longer panel has more
    rival minima that win by chance, and shows a real factor more clearly."""
    likelihood_share: float = 0.9
    """In a large sample the penalty grows with N, as this share of GMM's, so that no spare factor is kept."""
    plausible: tuple[float, float] = (7.0, 11.0)
    """A concern cannot wait for a calibrated critical value. Few are above these: in the chosen rung, and elsewhere."""
    far: float = 2.0
    """A value is far outside an interval once it is this many half-widths from the estimate."""
    explosive: float = 2.0
    """An autoregression with the lag r, run backwards, is one with the lag 1 / r and one more factor. So a set looks
    no further than where the lags sum to this, or to this multiple of their estimate if that is above one."""
    most_critical: float = 25.0
    """Hardly any critical value is higher, so a calibrated set leaves out the rungs whose statistic is."""


TUNED = Tuning()
