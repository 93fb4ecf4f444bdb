"""The delta method for any JAX function of the coefficients, and Wald tests."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel._arrays import AnyArray
from jaxpanel._runtime import float64
from jaxpanel.engine.model import entry_names
from jaxpanel.errors import FormulaError, FunctionError, JaxpanelError, OptionError, listing, suggestion
from jaxpanel.inference.algebra import Algebra
from jaxpanel.inference.hypothesis import HypothesisTest, chi_squared_test, unavailable_test
from jaxpanel.solvers import rank

OfCoefficients: TypeAlias = Callable[[Any], Any] | str | Mapping[str, str]


class Named(Mapping[str, Array]):
    """The coefficients as a user's function sees them: by name, by position, or as its own arrays and dicts."""

    def __init__(self, names: Sequence[str], vector: Array) -> None:
        self._names, self._vector = list(names), vector

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._vector[key]
        if key in self._names:
            return self._vector[self._names.index(key)]
        entries = [re.fullmatch(rf"{re.escape(key)}\[([\d,]+)\]", name) for name in self._names]
        if inner := [index for index, name in enumerate(self._names) if name.startswith(f"{key}.")]:
            return Named([self._names[index][len(key) + 1 :] for index in inner], self._vector[np.array(inner)])
        if not (found := [entry for entry in entries if entry]):
            raise OptionError(f"{key!r} is not a coefficient. {suggestion(key, self._names, 'coefficients')}")
        shape = [int(i) + 1 for i in found[-1][1].split(",")]
        if len(found) < np.prod(shape):
            raise OptionError(f"Part of {key!r} was held fixed. Name each coefficient, as in {found[0][0]!r}.")
        return self._vector[np.flatnonzero(list(map(bool, entries)))].reshape(shape)

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def value_and_jacobian(function: OfCoefficients, params: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Return a function's named values at the estimate, and its Jacobian."""
    names = list(params.index)
    labels: list[str] = []

    def flat(vector: Array) -> tuple[Array, Array]:
        parts = {label: jnp.asarray(part, dtype=float) for label, part in _parts(function, names, vector).items()}
        labels[:] = [entry for label, part in parts.items() for entry in entry_names(label, part.shape)]
        return (jnp.concatenate([part.ravel() for part in parts.values()]),) * 2

    try:
        with float64():
            jacobian, values = map(np.array, jax.jacfwd(flat, has_aux=True)(jnp.asarray(params.to_numpy())))
    except JaxpanelError:
        raise
    except Exception as error:
        raise FunctionError(
            f"The function failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} It takes the "
            'coefficients by name, as in lambda b: b["x"] / (1 - b["L1.y"]), and must be written with jax.numpy.'
        ) from error
    if (undefined := ~np.isfinite(values + jacobian.sum(axis=1))).any():
        raise FunctionError(
            f"{listing(list(np.array(labels)[undefined]))} has no finite value or slope at the estimate."
        )
    return pd.Series(values, index=labels, name="parameter"), jacobian


def as_vector_function(function: OfCoefficients, names: list[str]) -> Callable[[Array], Array]:
    """Return the function from the vector of coefficients to the vector of its values."""
    return lambda vector: jnp.concatenate(
        [jnp.ravel(jnp.asarray(part, dtype=float)) for part in _parts(function, names, vector).values()]
    )


def propagated(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return ``J V J'``, with NaN for whatever depends on a variance or a covariance that is not known."""
    used = jacobian != 0
    return np.where(used @ np.isnan(cov) @ used.T, np.nan, jacobian @ np.nan_to_num(cov) @ jacobian.T)


def _parts(function: OfCoefficients, names: list[str], vector: Array) -> dict[str, Any]:
    if isinstance(function, str | Mapping):
        texts = {function: function} if isinstance(function, str) else function
        return {str(label): jnp.squeeze(Algebra(text, names)(vector)) for label, text in texts.items()}
    value = function(Named(names, vector))
    return {str(label): part for label, part in value.items()} if isinstance(value, Mapping) else {"value": value}


def wald_test(
    params: pd.Series,
    cov: np.ndarray,
    restrictions: str | Sequence[str] | Callable[[Any], Any],
    root: np.ndarray | None = None,
) -> HypothesisTest:
    """Test restrictions that are written as text, or that a function of the coefficients is zero.

    A ``root`` of the covariance keeps digits that the covariance itself has lost.
    """
    if callable(restrictions):
        null, (gaps, jacobian) = "the function is zero", value_and_jacobian(restrictions, params)
    else:
        null = restrictions if isinstance(restrictions, str) else ", ".join(map(str, restrictions))
        if (algebra := Algebra(null, list(params.index))).is_linear:
            jacobian, values = algebra.linear()
            gaps = jacobian @ params.to_numpy() - values
        else:
            gaps, jacobian = value_and_jacobian(null, params)
        if not jacobian.any():
            raise FormulaError(f"{null!r} restricts nothing.")
    variance = propagated(jacobian, cov)
    if not np.isfinite(variance).all():
        return unavailable_test(
            "Wald test", null, "a coefficient in it has no standard error, or no known covariance with another"
        )
    if not variance.any():
        return unavailable_test("Wald test", null, "the restrictions have no variance at the estimate")
    # A restriction that repeats the others does not count. The errors give each coefficient its scale.
    errors = np.sqrt(np.abs(np.nan_to_num(np.diag(cov))))
    scaled = jacobian * errors
    keep = rank.independent(scaled @ scaled.T)
    own_root = None if root is None else jacobian[keep] @ root
    return _quadratic_form("Wald test", null, np.asarray(gaps)[keep], variance[np.ix_(keep, keep)], own_root)


def joint_test(
    name: str, params: pd.Series, cov: AnyArray, chosen: Sequence[str], root: np.ndarray | None = None
) -> HypothesisTest:
    """Test that some coefficients are all zero."""
    null, places = f"{listing(chosen)} {'is' if len(chosen) == 1 else 'are all'} zero", params.index.get_indexer(chosen)
    values, cov = params.to_numpy()[places], np.asarray(cov)[np.ix_(places, places)]
    if not len(places) or not np.isfinite(cov).all():
        return unavailable_test(name, null, "it needs coefficients with standard errors")
    return _quadratic_form(name, null, values, cov, None if root is None else root[places])


def _quadratic_form(name: str, null: str, gaps: np.ndarray, cov: np.ndarray, root: np.ndarray | None) -> HypothesisTest:
    if root is not None:
        stat = np.sum(np.linalg.solve(np.linalg.qr(root.T).R.T, gaps) ** 2)
    elif len(gaps) and (np.diag(cov) > 0).all() and rank.independent(cov).all():
        size = np.sqrt(np.diag(cov))
        stat = gaps / size @ np.linalg.solve(cov / np.outer(size, size), gaps / size)
    else:
        reason = "their covariance is not positive definite, as with few clusters or all but collinear regressors"
        return unavailable_test(name, null, reason, len(gaps))
    return chi_squared_test(name, null, stat, len(gaps))


def covariance_root(basis: np.ndarray, cov: AnyArray) -> np.ndarray | None:
    """Return a root of ``basis @ cov @ basis.T``, if ``cov`` is positive definite."""
    if not np.isfinite(cov).all() or (np.diag(cov) <= 0).any() or not rank.independent(cov).all():
        return None
    return np.asarray(basis @ np.linalg.cholesky(cov))


def constant_effect_test(gaps: AnyArray, cov: AnyArray, identified: np.ndarray) -> HypothesisTest:
    """Return the Wald test of ``H'e = 0`` of Ahn, Lee and Schmidt (2006), section 3.3."""
    name, null = "Wald test of a constant effect", "some combination of the factors is constant in time"
    keep = identified[: len(gaps)]
    gaps, cov = gaps[keep], cov[np.ix_(keep, keep)]
    if not keep.any() or not np.isfinite(cov).all() or not rank.independent(cov).all():
        return unavailable_test(name, null, "the factors are too weakly identified")
    return chi_squared_test(name, null, gaps @ np.linalg.solve(cov, gaps), len(gaps))
