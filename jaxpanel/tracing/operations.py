"""JAX's array operations, carried out by NumPy and SciPy. Each takes the operands, and then JAX's parameters."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from scipy.linalg import blas, lapack

_Array = np.ndarray
_LARGE, _SHORT, _SPARSE = 2**15, 32, 0.15
"""The size from which an array's layout matters, the length of a short sum, and the density of a sparse matrix."""


def _divide(left: _Array, right: _Array) -> _Array:
    return left / right if left.dtype.kind == "f" else (left - np.fmod(left, right)) // right


def _select(which: _Array, *cases: _Array) -> _Array:
    if which.dtype != bool:
        return np.choose(which, cases, mode="clip")
    return cases[1] if which.size > _LARGE and _unbroadcast(which).all() else np.where(which, cases[1], cases[0])


def _unbroadcast(array: _Array) -> _Array:
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _broadcast(array: _Array, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> _Array:
    lengths = dict(zip(broadcast_dimensions, array.shape, strict=True))
    array = array.reshape([lengths.get(axis, 1) for axis in range(len(shape))])
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _iota(*, dtype: np.dtype, shape: Sequence[int], dimension: int, **_: Any) -> _Array:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape=shape, broadcast_dimensions=[dimension])


def _reshape(array: _Array, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: Any) -> _Array:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: _Array, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Any) -> _Array:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Return a window that slides back to fit."""
    starts = [min(max(int(at), 0), length - size) for at, length, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(at, at + size) for at, size in zip(starts, sizes, strict=True))


def _update_window(array: _Array, update: _Array, *starts: _Array) -> _Array:
    array = np.array(array)
    array[_window(array.shape, starts, update.shape)] = update
    return array


def _pad(array: _Array, value: _Array, *, padding_config: Sequence[tuple[int, int, int]]) -> _Array:
    shape, inside, kept = [], [], []
    for length, (low, high, between) in zip(array.shape, padding_config, strict=True):
        span = length + max(length - 1, 0) * between
        shape.append(max(low, 0) + span + max(high, 0))
        inside.append(slice(max(low, 0), max(low, 0) + span, between + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, value)
    padded[tuple(inside)] = array
    return padded[tuple(kept)]


def _places(shape: Sequence[int], starts: _Array, numbers: Any, sizes: Sequence[int]) -> tuple[Any, _Array]:
    """Return the index of a gather's result in its operand, and marks of the windows that lie within it."""
    offsets, collapsed, started, paired, partners = numbers
    rank = len(offsets) + starts.ndim - 1
    batch = [axis for axis in range(rank) if axis not in offsets]
    windows = [axis for axis in range(len(shape)) if axis not in (*collapsed, *paired)]

    def along(values: _Array, axes: Sequence[int]) -> _Array:
        return values.reshape([values.shape[axes.index(axis)] if axis in axes else 1 for axis in range(rank)])

    index, inside = [np.zeros((1,) * rank, dtype=int)] * len(shape), np.ones((1,) * rank, dtype=bool)
    for column, axis in enumerate(started):
        start = along(starts[..., column], batch)
        index[axis] = np.clip(start, 0, shape[axis] - sizes[axis])
        inside = inside & (index[axis] == start)
    for axis, partner in zip(paired, partners, strict=True):
        index[axis] = along(np.arange(shape[axis]), [batch[partner]])
    for axis, offset in zip(windows, offsets, strict=True):
        index[axis] = index[axis] + along(np.arange(sizes[axis]), [offset])
    return tuple(index), inside


def _gather(array: _Array, starts: _Array, *, dimension_numbers: Any, slice_sizes: Sequence[int], **how: Any) -> _Array:
    offsets, collapsed, started, paired, _ = dimension_numbers
    fills, others = how["mode"] == lax.GatherScatterMode.FILL_OR_DROP, np.delete(range(array.ndim), collapsed)
    is_whole = all(slice_sizes[axis] == array.shape[axis] for axis in others)
    if len(started) == 1 and collapsed == started and is_whole and not paired and not fills:  # The usual, quick case.
        picked = np.moveaxis(array, started[0], 0)[np.clip(starts[..., 0], 0, array.shape[started[0]] - 1)]
        return np.moveaxis(picked, range(starts.ndim - 1, np.ndim(picked)), offsets)
    index, inside = _places(array.shape, starts, dimension_numbers, slice_sizes)
    return np.where(inside, array[index], np.array(how["fill_value"], array.dtype)) if fills else array[index]


def _scatter(combine: Callable[..., None], array: _Array, starts: _Array, update: _Array, **how: Any) -> _Array:
    offsets, collapsed, _, paired, _ = numbers = how["dimension_numbers"]
    lengths = iter(update.shape[axis] for axis in offsets)
    sizes = [1 if axis in (*collapsed, *paired) else next(lengths) for axis in range(array.ndim)]
    index, inside = _places(array.shape, starts, numbers, sizes)
    array, inside = np.array(array), np.broadcast_to(inside | (how["mode"] == lax.GatherScatterMode.CLIP), update.shape)
    combine(array, tuple(np.broadcast_to(each, update.shape)[inside] for each in index), update[inside])
    return array


def _dot(left: _Array, right: _Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> _Array:
    """Do ``dot_general``. The result has its longer side, the units, innermost, so that NumPy's loops are long."""
    summed, batch = dimension_numbers
    arrays = [array.astype(preferred_element_type or array.dtype, copy=False) for array in (left, right)]
    own = [[axis for axis in range(a.ndim) if axis not in (*summed[at], *batch[at])] for at, a in enumerate(arrays)]
    arrays = [array.transpose([*batch[at], *own[at], *summed[at]]) for at, array in enumerate(arrays)]
    n_batch, n_summed = len(batch[0]), len(summed[0])
    stack, length = arrays[0].shape[:n_batch], math.prod(arrays[0].shape[arrays[0].ndim - n_summed :])
    rows, columns = (array.shape[n_batch : array.ndim - n_summed] for array in arrays)
    if max(left.size, right.size) > _LARGE and length < _SHORT and not (rows and columns):  # Reshaping would copy it.
        outer, inner = range(n_batch + len(rows + columns)), range(30, 30 + n_summed)
        axes = [[*outer[: array.ndim - n_summed], *inner] for array in arrays]
        return np.asarray(np.einsum(arrays[0], axes[0], arrays[1], axes[1], list(outer)))
    first, second = (
        a.reshape(math.prod(stack), math.prod(n), length) for a, n in zip(arrays, (rows, columns), strict=True)
    )
    is_tall = first.shape[1] > second.shape[1]
    product = _product(second, first).swapaxes(1, 2) if is_tall else _product(first, second)
    return product.reshape([*stack, *rows, *columns])


def _product(short: _Array, long: _Array) -> _Array:
    """Multiply each matrix of one stack by the transpose of another's."""
    if len(short) == 1 and long.size > _LARGE and long.shape[1] > long.shape[2] and np.mean(short != 0) < _SPARSE:
        from scipy.sparse import csr_array

        # The short matrix only picks or pools rows.
        return np.asarray(csr_array(short[0]) @ long[0].T)[None]
    # Without unit steps along one axis, NumPy would not call BLAS.
    short, long = (
        each if each.itemsize in each.strides[1:] and 0 not in each.strides[1:] else each.copy()
        for each in (short, long)
    )
    return short @ long.swapaxes(1, 2)


def _sum(array: _Array, *, axes: tuple[int, ...], **_: Any) -> _Array:
    return np.asarray(array.sum(axis=axes, dtype=array.dtype))


def _for_each_matrix(function: Callable[..., _Array]) -> Callable[..., _Array]:
    """Extend to stacks a function whose result has the shape of its last operand."""

    def apply(*stacks: _Array, **options: Any) -> _Array:
        result = np.empty(stacks[-1].shape, stacks[-1].dtype)
        for index in np.ndindex(result.shape[:-2]) if result.size else ():
            result[index] = function(*(stack[index] for stack in stacks), **options)
        return result

    return apply


@_for_each_matrix
def _cholesky(matrix: _Array) -> _Array:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return np.tril(np.full_like(matrix, np.nan)) if failed else factor


@_for_each_matrix
def _triangular(factor: _Array, right: _Array, *, left_side: bool, lower: bool, **how: bool) -> _Array:
    options = {"side": not left_side, "lower": lower, "trans_a": how["transpose_a"], "diag": how["unit_diagonal"]}
    return np.asarray(blas.dtrsm(1.0, factor, right, **options))


def _qr(matrix: _Array, *, full_matrices: bool, **_: Any) -> Sequence[_Array]:
    return np.linalg.qr(matrix, mode="complete" if full_matrices else "reduced")


def _lu(matrix: _Array) -> Sequence[_Array]:
    factors, pivots = np.empty(matrix.shape), np.empty((*matrix.shape[:-2], min(matrix.shape[-2:])), np.int32)
    order = np.tile(np.arange(matrix.shape[-2], dtype=np.int32), (*matrix.shape[:-2], 1))
    for index in np.ndindex(matrix.shape[:-2]) if matrix.size else ():
        factors[index], pivots[index], _ = lapack.dgetrf(matrix[index])
        for row, other in enumerate(pivots[index]):
            order[index][[row, other]] = order[index][[other, row]]
    return factors, pivots, order


def _sort(*arrays: _Array, dimension: int, num_keys: int, **_: Any) -> Sequence[_Array]:
    order = np.lexsort(arrays[:num_keys][::-1], axis=dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _round(array: _Array, *, rounding_method: lax.RoundingMethod) -> _Array:
    is_tie = (np.abs(array) % 1 == 0.5) & (rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO)
    return np.where(is_tie, array + np.sign(array) / 2, np.rint(array))


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function for which JAX's parameters make no difference."""
    return lambda *operands, **_: function(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["add", "add_any"], np.add),
    **dict.fromkeys(["copy", "stop_gradient"], np.asarray),
    **{name: getattr(np, name) for name in ("abs", "exp", "log", "sign", "sqrt", "square")},
    **{"sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "neg": np.negative, "pow": np.power},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "select_n": _select},
    "clamp": lambda low, array, high: np.minimum(np.maximum(array, low), high),
    "rsqrt": lambda array: 1 / np.sqrt(array),
    "optimization_barrier": lambda *arrays: arrays,
    "dynamic_update_slice": _update_window,
}
OPERATIONS: dict[str, Callable[..., Any]] = {name: _plain(function) for name, function in _PLAIN.items()} | {
    "integer_pow": lambda array, y: array**y,
    "convert_element_type": lambda array, new_dtype, **_: array.astype(new_dtype, copy=False),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    "tile": lambda array, reps: np.tile(array, reps),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "dynamic_slice": lambda array, *starts, slice_sizes: array[_window(array.shape, starts, slice_sizes)],
    "pad": _pad,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.ndarray.__setitem__),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "reduce_sum": _sum,
    "reduce_max": lambda array, axes, **_: array.max(axis=axes),
    "reduce_min": lambda array, axes, **_: array.min(axis=axes),
    "reduce_and": lambda array, axes, **_: np.bitwise_and.reduce(array, axis=axes),
    "reduce_or": lambda array, axes, **_: np.bitwise_or.reduce(array, axis=axes),
    "argmax": lambda array, axes, index_dtype: array.argmax(axes[0]).astype(index_dtype),
    "argmin": lambda array, axes, index_dtype: array.argmin(axes[0]).astype(index_dtype),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular,
    "qr": _qr,
    "lu": _lu,
    "sort": _sort,
    "round": _round,
}
"""NumPy's form of each of JAX's primitives, by name. A trace that has any other is compiled."""
