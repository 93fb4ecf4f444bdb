"""The theorems of Im, Ahn, Schmidt and Wooldridge (1999), as identities for any data and any given Sigma.

One side of each is a jaxpanel estimator. The other is eq. 2.3 or 2.4 in NumPy, on instruments built as printed.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpanel as jp

N, T = 60, 4
FULL, SUSPECT, VARYING = "y ~ x1 + x2 + z1 + z2", ["x2", "z2"], "y ~ x1 + x2"
EYE, ONES = np.eye(T), np.ones((T, 1))
P = ONES @ ONES.T / T
Q, L = EYE - P, np.eye(T, T - 1) - np.eye(T, T - 1, k=-1)


class Draw:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        shared = random.normal(size=(N, 1))
        self.y, self.x1, self.x2 = random.normal(size=(3, N, T)) + shared
        self.z1, self.z2 = np.hstack([np.ones((N, 1)), random.normal(size=(N, 1))]), random.normal(size=(N, 1)) + shared
        root = random.normal(size=(T, T))
        self.sigma, self.random_effects = root @ root.T + 0.5 * EYE, random.uniform(0.2, 3) * T * P + EYE
        columns = {"y": self.y, "x1": self.x1, "x2": self.x2, "z1": self.z1[:, 1:] * ONES.T, "z2": self.z2 * ONES.T}
        index = pd.MultiIndex.from_product([range(N), range(T)])
        self.panel = jp.Panel(pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index))
        self.X = np.stack([self.x1, self.x2], axis=2)
        self.R = join(kron(ONES, self.z1[:, :1]), self.X, kron(ONES, self.z1[:, 1:], self.z2))
        self.x2_dots = (self.x2 @ Q)[:, :-1]

    def three_sls(self, w, sigma, x=None):
        return self._gmm(w, np.einsum("nsa,st,ntb->ab", w, sigma, w), x)

    def giv(self, w, sigma, x=None):
        return self.three_sls(np.linalg.inv(sigma) @ w, sigma, x)

    def _gmm(self, w, covariance, x):
        wx, wy = np.einsum("nta,ntb->ab", w, self.R if x is None else x), np.einsum("nta,nt->a", w, self.y)
        weighted = wx.T @ np.linalg.pinv(covariance, 1e-12, hermitian=True)
        return np.linalg.solve(weighted @ wx, weighted @ wy)

    def w1(self):
        return join(kron(EYE, self.x1, self.z1), kron(L, self.x2, self.z2))

    def w3(self):
        return join(Q @ self.X, kron(ONES, self.x1, self.z1))

    def w5(self):
        return join(self.w3(), kron(ONES, self.x2_dots))

    def w7(self):
        return kron(EYE, self.x1, self.x2_dots, self.z1)

    def fit(self, kind, formula=FULL, **options):
        return kind(formula, **options).fit(self.panel).params.to_numpy()


def kron(matrix, *columns):
    return np.einsum("tb,nq->ntbq", matrix, np.hstack(columns)).reshape(N, T, -1)


def join(*parts):
    return np.concatenate(parts, axis=2)


def same(first, *others):
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-7, atol=1e-8)


def theorem(test):
    return settings(max_examples=10)(given(st.integers(0, 2**32 - 1).map(Draw))(test))


@theorem
def test_2_1_instruments_that_meet_the_condition_are_redundant(d):
    w1, noise = d.w3(), np.random.default_rng(0).normal(size=(N * T, 3))
    flat, weighted = w1.reshape(N * T, -1), (d.sigma @ w1).reshape(N * T, -1)
    gap = d.R.reshape(N * T, -1) - weighted @ np.linalg.solve(flat.T @ weighted, flat.T @ d.R.reshape(N * T, -1))
    w2 = (noise - gap @ np.linalg.lstsq(gap, noise, 1e-10)[0]).reshape(N, T, 3)
    same(d.fit(jp.ThreeSLS, correlated=SUSPECT, sigma=d.sigma), d.three_sls(join(w1, w2), d.sigma))


@theorem
def test_2_2_3sls_is_giv_when_sigma_maps_the_instruments_onto_themselves(d):
    options = {"correlated": SUSPECT, "sigma": d.random_effects, "instrument_set": "bms"}
    same(d.fit(jp.ThreeSLS, **options), d.fit(jp.GIV, **options), d.giv(d.w5(), d.random_effects))


@theorem
def test_2_3_3sls_is_giv_with_common_instruments(d):
    options = {"sigma": d.sigma, "instrument_set": "big"}
    same(d.fit(jp.ThreeSLS, **options), d.fit(jp.GIV, **options), d.giv(kron(EYE, d.x1, d.x2, d.z1, d.z2), d.sigma))


@theorem
def test_3_1_3sls_with_every_instrument_is_gls(d):
    same(d.fit(jp.GLS, sigma=d.sigma), d.fit(jp.ThreeSLS, sigma=d.sigma, instrument_set="big"), d.giv(d.R, d.sigma))


@theorem
def test_3_2_means_and_deviations_suffice_under_random_effects(d):
    same(
        d.fit(jp.ThreeSLS, sigma=d.random_effects, instrument_set="ht"),
        d.fit(jp.GLS, sigma=d.random_effects),
        d.three_sls(kron(EYE, d.x1, d.x2, d.z1, d.z2), d.random_effects),
    )


@theorem
def test_4_1_3sls_is_within_under_random_effects(d):
    same(d.fit(jp.Within, VARYING), d.three_sls(kron(L, d.x1, d.x2), d.random_effects, d.X))


@theorem
def test_4_2_the_unit_means_are_redundant(d):
    ours = d.fit(jp.ThreeSLS, "y ~ 0 + x1 + x2", correlated=["x1", "x2"], sigma=d.sigma, instrument_set="big")
    same(ours, d.three_sls(kron(L, (d.x1 @ Q)[:, :-1], d.x2_dots), d.sigma, d.X))


@theorem
def test_4_3_kiefer_is_3sls_and_gls_on_deviations_or_differences(d):
    def gls(operator):
        weight = operator.T @ np.linalg.pinv(operator @ d.sigma @ operator.T, 1e-12, hermitian=True) @ operator
        return d.three_sls(weight @ d.X, d.sigma, d.X)

    same(
        d.fit(jp.KieferGLS, VARYING, sigma=d.sigma),
        d.three_sls(kron(L, d.x1, d.x2), d.sigma, d.X),
        gls(Q),
        gls(Q[1:]),
        gls(L.T),
    )


@theorem
def test_4_4_the_small_sets_suffice_under_random_effects(d):
    for big, small, printed in (("big", "small", d.w3()), ("big-bms", "bms", d.w5())):
        fits = [d.fit(jp.ThreeSLS, correlated=SUSPECT, sigma=d.random_effects, instrument_set=s) for s in (big, small)]
        same(*fits, d.three_sls(printed, d.random_effects))


@theorem
def test_4_5_the_correlated_means_are_redundant(d):
    same(d.fit(jp.ThreeSLS, correlated=SUSPECT, sigma=d.sigma, instrument_set="big-bms"), d.three_sls(d.w7(), d.sigma))


@theorem
def test_4_6_giv_with_the_bms_set_is_efficient(d):
    """The paper prints W(2) where W(7) is meant."""
    same(d.fit(jp.GIV, correlated=SUSPECT, sigma=d.sigma), d.three_sls(d.w7(), d.sigma))


@theorem
def test_4_7_mgiv_is_3sls_with_every_instrument(d):
    options = {"correlated": SUSPECT, "sigma": d.sigma}
    same(d.fit(jp.MGIV, **options), d.fit(jp.ThreeSLS, instrument_set="big", **options), d.three_sls(d.w1(), d.sigma))


@theorem
def test_4_8_mgiv_is_the_estimator_of_amemiya_and_macurdy(d):
    star = Q[:-1]
    f = np.linalg.solve(star @ d.sigma @ star.T, star @ d.sigma @ ONES / T)
    w9 = join(d.X[:, :, :1], (Q + ONES @ f.T @ star) @ d.X[:, :, 1:], kron(ONES, d.x1, d.z1))
    same(d.fit(jp.MGIV, correlated=SUSPECT, sigma=d.sigma), d.giv(w9, d.sigma))


@pytest.mark.parametrize("kind", ["unrestricted", "random-effects"])
def test_sigma_and_the_standard_errors_follow_footnote_1(kind):
    d = Draw(0)
    w = d.w3()
    errors = d.y - d.R @ d.three_sls(w, EYE)
    sigma = errors.T @ errors / N
    if kind == "random-effects":
        effect = (sigma.sum() - np.trace(sigma)) / (T * (T - 1))
        sigma = effect + (np.trace(sigma) / T - effect) * EYE
    classical, robust = (
        jp.ThreeSLS(FULL, correlated=SUSPECT, sigma=kind, cov=c).fit(d.panel) for c in ("classical", "auto")
    )
    wx = np.einsum("nta,ntb->ab", w, d.R)
    weighted = wx.T @ np.linalg.inv(np.einsum("nsa,st,ntb->ab", w, sigma, w))
    scores = (
        np.einsum("nta,nt->na", w, d.y - d.R @ robust.params.to_numpy()) @ np.linalg.solve(weighted @ wx, weighted).T
    )
    same(sigma, robust.sigma)
    same(d.three_sls(w, sigma), robust.params)
    same(np.linalg.inv(weighted @ wx), classical.cov)
    same(scores.T @ scores, robust.cov)


@pytest.mark.parametrize("name", ["small", "big"])
def test_strict_gmm_is_two_step_gmm(name):
    d = Draw(1)
    w = d.w3() if name == "small" else d.w1()
    scores = np.einsum("nta,nt->na", w, d.y - d.R @ d.three_sls(w, EYE))
    result = jp.StrictGMM(FULL, correlated=SUSPECT, instrument_set=name).fit(d.panel)
    same(d._gmm(w, scores.T @ scores, None), result.params)
    assert result.n_moments == w.shape[2]
