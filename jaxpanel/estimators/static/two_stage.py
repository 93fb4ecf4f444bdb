"""Instruments for the pooled, within and first-difference estimators: two-stage least squares."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from jaxpanel._arrays import AnyArray
from jaxpanel._tuning import TUNED
from jaxpanel.data.clusters import cluster_grid, cluster_sums
from jaxpanel.data.panel import Panel, unit_weights
from jaxpanel.errors import IdentificationError, OptionError, listing
from jaxpanel.estimators.estimator import Estimator, clusters_of, traits_of
from jaxpanel.formulas.binding import Variable
from jaxpanel.formulas.equations import Equations
from jaxpanel.formulas.instruments import bind_instruments, instrumented_by
from jaxpanel.formulas.precision import rounding_noise
from jaxpanel.formulas.regressors import snapped
from jaxpanel.formulas.rows import gram
from jaxpanel.inference.first_stage import first_stage
from jaxpanel.selection.caveats import WEAK_INSTRUMENTS, Concern, set_call
from jaxpanel.selection.setup import Details
from jaxpanel.solvers import rank


def check_instruments(options: Any) -> None:
    """Require both of the options ``endogenous`` and ``instruments``, or neither."""
    if options.endogenous and options.instruments is None:
        raise OptionError(f'endogenous needs instruments for {listing(options.endogenous)}, as in instruments="iv(z)".')
    if options.instruments is not None and not options.endogenous:
        raise OptionError('Name the regressors that the instruments are for, as in endogenous=["x"].')


def listed_instruments(options: Any, panel: Panel) -> list[Variable]:
    """Return the instruments. A row that lacks one gives no equation."""
    instruments = [] if options.instruments is None else bind_instruments(options.instruments, panel)
    for each in instruments:
        if each.kind not in ("iv", "invariant") or each.equation != "both":
            raise OptionError(
                f"{type(options).__name__} takes one instrument for each term, as in iv({each.variable.name}). For "
                "gmm() and the like, use DifferenceGMM or SystemGMM."
            )
    return [each.variable for each in instruments]


class TwoStage(NamedTuple):
    """Which regressors instrument themselves, and the transformed rows of the regressors and the instruments."""

    exogenous: tuple[int, ...]
    rows: np.ndarray

    def described(
        self, details: Details, options: Estimator, equations: Equations, df_resid: int, also_counted: int
    ) -> Details:
        """Add the first stage to a fit's details. ``also_counted`` is that of the program."""
        k, panel = len(equations.names), equations.panel
        cells = self.rows * np.sqrt(unit_weights(panel))[:, None, None]
        cells, endogenous = cells[equations.present], [at for at in range(k) if at not in self.exogenous]
        if isinstance(options.cluster, tuple):
            first, second = (
                cluster_grid(panel, name)[:, list(equations.dates)][equations.present] for name in options.cluster
            )
            groups = [(1, first), (1, second), (-1, first * (second.max() + 1) + second)]
        else:
            clusters = clusters_of(options, panel)
            groups = [
                (
                    1,
                    np.repeat(
                        np.arange(panel.n_units) if clusters is None else clusters, equations.present.sum(axis=1)
                    ),
                )
            ]

        small_sample, n, factor = traits_of(options).small_sample, len(cells), 1.0
        n_clusters = min(len(np.unique(own)) for _, own in groups)
        if small_sample:
            counted = len(self.exogenous) + len(equations.auxiliary) + also_counted
            factor = (n - 1) / (n - counted) * n_clusters / (n_clusters - 1)

        def covariance(z: np.ndarray, errors: np.ndarray) -> np.ndarray:
            if options.cov == "classical":
                return z.T @ z * (errors @ errors) / (df_resid + len(endogenous) - z.shape[1])
            sums = (
                (sign, cluster_sums(z * errors[:, None], np.unique(own, return_inverse=True)[1]))
                for sign, own in groups
            )
            return factor * np.sum([sign * own.T @ own for sign, own in sums], axis=0)

        names = [equations.names[at] for at in endogenous]
        table = first_stage(names, cells[:, endogenous], cells[:, k:], cells[:, list(self.exogenous)], covariance)
        if small_sample == "stata":
            table["pval"] = fdtrc(table["df"], n_clusters - 1, table["f_stat"])
        one_way = ", from a fit with one column in cluster" * isinstance(options.cluster, tuple)
        concerns = tuple(
            Concern(
                f"The instruments are weak for {name}: its first-stage F is {stat:.1f}, and "
                f"{TUNED.least_strength:g} is the usual "
                f"minimum. Report {set_call(name, None)} in place of the interval{one_way}.",
                WEAK_INSTRUMENTS,
            )
            for name, stat in table["conditional_f"].items()
            if stat < TUNED.least_strength
        )
        counts = {"exogenous regressors": len(self.exogenous)} if self.exogenous else {}
        counts[f"iv({', '.join(x.name for x in equations.auxiliary)})"] = len(equations.auxiliary)
        return dataclasses.replace(details, first_stage=table, concerns=concerns, instrument_groups=counts)


def two_stages(
    options: Any, levels: Equations, equations: Equations, transformed: Callable[[Equations], AnyArray]
) -> tuple[Equations, TwoStage]:
    """Drop the redundant instruments, and check that the rest identify the model."""
    panel, k = equations.panel, len(equations.names)
    covered = instrumented_by(options.endogenous, levels.regressors, panel, [name for name, _ in levels.removed])
    listed = {x.expression for x in levels.auxiliary}
    exogenous = [at for at, x in enumerate(levels.regressors) if not covered[at] or x.expression in listed]
    if len(exogenous) == k:
        raise OptionError(
            "Every endogenous regressor is also among the instruments, or was dropped. List other variables."
        )
    joined = equations.replace(regressors=(*equations.regressors, *equations.auxiliary), auxiliary=())
    rows = snapped(transformed(joined), joined.rows.v)[:, :, 1:]
    order, products = [*exogenous, *range(k, rows.shape[2])], gram(rows)
    noise = rounding_noise(joined.recipe.terms[1:], panel)[order] * equations.present.sum()
    keep = rank.independent(products[np.ix_(order, order)], noise)[len(exogenous) :]
    order = [*exogenous, *(k + np.flatnonzero(keep))]
    if rank.rank(products[order, :k]) < k:
        endogenous = [name for at, name in enumerate(equations.names) if at not in exogenous]
        raise IdentificationError(
            f"{keep.sum()} instrument(s) are left beside the exogenous regressors and the effects, which do not "
            f"identify {listing(endogenous)}. Each endogenous regressor needs one of its own."
        )
    own = {levels.regressors[at].name for at in exogenous}
    removed = [
        (x.name, "instrument is absorbed, or collinear with earlier ones")
        for x, kept in zip(equations.auxiliary, keep, strict=True)
        if not kept and x.name not in own
    ]
    # The rows stay those that have every instrument that was listed.
    equations = equations.replace(
        auxiliary=tuple(itertools.compress(equations.auxiliary, keep)),
        required=(*equations.required, *(x.expression for x in itertools.compress(equations.auxiliary, ~keep))),
        removed=(*equations.removed, *removed),
    )
    return equations, TwoStage(tuple(exogenous), rows[:, :, [*range(k), *order[len(exogenous) :]]])
