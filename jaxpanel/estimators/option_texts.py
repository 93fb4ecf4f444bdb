"""The text of each option that several estimators share, and the decorator that puts it in their docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar, get_origin

_Class = TypeVar("_Class", bound=type)

_COMMON = """
formula: The model, as in ``"y ~ L(y) + log(x)"``. ``L(x)`` is a lag, ``L(x, 1:2)`` a range of lags, ``D(x)`` a
    difference, and ``C(x)`` a set of dummies. Stata's ``L.x`` and ``i.x`` work too.
predetermined: The regressors that may respond to past errors, but not to the current one. Any regressor that is not
    listed here or in ``endogenous`` is taken as strictly exogenous, apart from lags of the outcome. A name covers all
    that is built from it, so ``"x"`` covers ``L(x)`` and ``log(x)``.
endogenous: The regressors that may be correlated with the current error. Their lags serve as instruments.
correlated: The regressors that may be correlated with the unit effect. Each time-invariant one needs a time-varying
    regressor outside this list to identify it.
factors: The number of factors, or the rule that chooses it. ``"auto"`` also chooses whether to add unit effects, and
    never returns a model with neither. The papers' rules are ``"bic"``, ``"aic"`` and ``"sequential"``; or give an
    ``InformationCriterion`` or a ``SequentialTest``.
time_effects: Whether each period has its own intercept. The default differs between estimators, so give it when you
    compare them.
unit_effects: Whether to add fixed effects beside the factors. If left out, ``factors="auto"`` decides, and otherwise
    there are none.
"""
_FURTHER = """
instruments: The instruments, in place of those that the regressors' roles imply, as in ``"gmm(y, 2:4) + every(z)"``.
    ``gmm(x, a:b)`` gives each equation the lags a to b of x, and ``every(x)``, ``mean(x)``, ``first(x)`` and
    ``last(x)`` give it those periods of x.
instrument_set: The instruments, after Hausman and Taylor (``"ht"``), Amemiya and MaCurdy (``"am"``, or ``"small"``), or
    Breusch, Mizon and Schmidt (``"bms"``). ``ThreeSLS``, ``GIV`` and ``StrictGMM`` also take ``"big"``, every moment
    that strict exogeneity gives, and ``"big-bms"``. The ``bms`` sets assume that a correlated regressor's covariance
    with the unit effect is the same in every period.
extra_moments: Moments to add: a dict from a name to a function ``f(params, unit)`` in ``jax.numpy``. ``params`` holds
    the coefficients by name. ``unit.errors`` is ``y - x'b`` in levels, less any period effects, with an entry for each
    period of the panel, and ``unit["z"]`` is a column. Both are NaN where missing, and a moment that is NaN is one that
    the unit lacks. The first step is the estimator's own. Each name gets a difference-in-Hansen test.
max_lags: The most lags of each instrument to use, counted from the nearest valid one. By default, all.
collapse: Whether to sum each lag's moments over the periods, as xtabond2's ``collapse`` does. That leaves far fewer.
weighting: How the moments are weighted: ``"two-step"``, ``"one-step"``, ``"iterated"``, or ``"cue"`` for the
    continuously updated estimator.
cov: The standard errors. ``"auto"`` is ``"windmeijer"`` after two steps, unless the weight assumes homoskedasticity.
    Otherwise it is ``"robust"``. Both allow any dependence within a unit or cluster. ``"doubly-corrected"`` also holds
    if the model is misspecified, and ``"bootstrap"`` resamples the units. ``"classical"`` is the textbook formula, with
    no correction. ``"newey-windmeijer"`` is for ``weighting="cue"`` with many weak moments.
cluster: A column that groups whole units, such as an industry. By default each unit is its own cluster.
weights: A column of sampling weights, constant within each unit, like Stata's ``pweight``. A unit of weight zero is
    left out.
small_sample: If true, scale the clustered covariance as plm's ``"sss"`` does. ``"stata"`` follows xtreg, which also
    counts an absorbed constant and period effects, and tests least squares by the t distribution.
missing: What to do with a unit that lacks some period: raise an ``"error"``, or ``"drop"`` the unit.
sigma: The covariance of a unit's errors over the periods: ``"unrestricted"`` or ``"random-effects"`` to estimate it
    in that form, or a known matrix.
max_factors: The most factors that a rule tries. The default is 3, or 4 for ``EigenGMM``.
window: Whose errors are subtracted: those of the ``"last"`` periods, or of the ``"next"`` ones, which keeps the units
    that leave early. The default is ``"last"``, unless ``factors="auto"`` and that would lose a quarter of the units.
period_specific: Time-invariant variables that get a coefficient in each period. Leave them out of the formula.
homoskedastic: Whether the second step assumes that the errors' covariances do not depend on the instruments. Its weight
    then has far fewer parameters, which helps when the units are few.
start: A dict with a starting value for every coefficient, in place of the search. The fit returns the minimum beside
    that point.
n_starts: Start from this many values of the slopes, such as least squares and zero, in place of the default search.
    A few are quicker than that search, but can miss the lowest minimum.
first_step: The first step's weight. ``"instruments"`` is the inverse of their second moments, as in two-stage least
    squares. Or give ``"identity"``, or a matrix in the order of ``result.instruments``.
centered: Whether to subtract the moments' mean before estimating their covariance.
bootstrap_draws: The number of resamples for ``cov="bootstrap"``.
bootstrap_seed: Their seed.
solver: ``Newton()``, ``GaussNewton()`` or ``LBFGS()``, to change the method or its limits. An estimate with a closed
    form needs none.
"""
_SECTION = re.compile(r"^Args:\n((?:    .*\n?)*)\n*", re.MULTILINE)


def documented(*refused: str) -> Callable[[_Class], _Class]:
    """Return a decorator that lists every option in an estimator's docstring and signature, the usual ones first.

    An option's text comes from the ``Args`` of the estimator, or else of its family, or else from this module.
    ``refused`` names the options that it inherits and cannot honour.
    """

    def decorate(kind: _Class) -> _Class:
        common, further, own = _entries(_COMMON), _entries(_FURTHER), dict[str, str]()
        for base in reversed(kind.__mro__[:-1]):
            for section in _SECTION.findall(inspect.cleandoc(base.__doc__ or "")):
                own = (added := _entries(textwrap.dedent(section))) | own | added
        texts = common | further | own | {name: f"{name}: Not available for this estimator." for name in refused}
        instruments = [name for name in further if name in ("instruments", "instrument_set", "max_lags", "collapse")]
        order = [*common, *instruments, *(name for name in own if name not in further), *further]
        _describe(kind, texts, [*(name for name in order if name not in refused), *refused])
        return kind

    return decorate


def _describe(kind: type, texts: dict[str, str], order: Sequence[str]) -> None:
    constructor = vars(kind)["__init__"]
    this, *options = (signature := inspect.signature(constructor)).parameters.values()
    options.sort(key=lambda each: (each.kind, each.default is not each.empty, order.index(each.name)))
    # Apart from a choice of words, a type spelt out in full would only clutter the first lines of help.
    options = [
        each if get_origin(each.annotation) is Literal else each.replace(annotation=each.empty) for each in options
    ]
    constructor.__signature__ = signature.replace(parameters=[this, *options])
    section = textwrap.indent("\n".join(texts[option.name] for option in options), "    ")
    rest = _SECTION.sub("", inspect.cleandoc(kind.__doc__ or ""))
    kind.__doc__ = rest.replace("Example:", f"Args:\n{section}\n\nExample:", 1)


def _entries(section: str) -> dict[str, str]:
    return {found[1]: found[0].rstrip() for found in re.finditer(r"^(\w+): .*\n?(?:    .*\n?)*", section, re.MULTILINE)}
