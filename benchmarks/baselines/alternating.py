"""The eigenvalue estimator by the iteration of Ahn, Lee and Schmidt (2006), on cross-products gathered once."""

import numpy as np

from baselines.common import gram_of, inverse_root, starting_slopes


def eigen_gmm(y, x1, x2, f1, f2, most=4):
    """Choose the number of factors by BIC2, and return the slopes and their robust errors."""
    v, z = np.stack([y, x1, x2], axis=-1), np.column_stack([x1, x2, f1[:, 0], f2[:, 0]])
    n, length = y.shape
    z = z @ inverse_root(z.T @ z / n).T
    products, fits = np.einsum("nq,ntk->kqt", z, v) / n, []

    def alternate(slopes, root, count):
        """Take the smallest eigenvectors given the slopes, and then least squares given those, until both settle."""
        table = products @ root.T
        for _ in range(2000):
            errors = table[0] - np.tensordot(slopes, table[1:], axes=1)
            values, vectors = np.linalg.eigh(errors.T @ errors)
            rows = (table @ vectors[:, : length - count]).reshape(3, -1)
            before, slopes = slopes, np.linalg.solve(rows[1:] @ rows[1:].T, rows[1:] @ rows[0])
            if np.abs(slopes - before).max() < 1e-7:
                break
        return n * values[: length - count].sum(), slopes, root, vectors

    for count in range(most + 1):
        starts = starting_slopes(gram_of(v))[: 5 if count else 1]
        first = min((alternate(start, np.eye(length), count) for start in starts), key=lambda fit: fit[0])[1]
        errors = y - v[..., 1:] @ first
        fits.append(alternate(first, inverse_root(errors.T @ errors / n), count))
    df = np.array([(length - count) * (z.shape[1] - count) - 2 for count in range(most + 1)])
    count = np.argmin([fit[0] for fit in fits] - 0.75 * np.log(n) / np.log(5) * df)
    _, slopes, root, vectors = fits[count]
    small, large = np.split(root.T @ vectors, [length - count], axis=1)
    errors = y - v[..., 1:] @ slopes
    explained = np.linalg.qr(z.T @ errors @ large).Q
    jacobian = products[1:] @ small
    jacobian = (jacobian - explained @ (explained.T @ jacobian)).reshape(2, -1)
    scores = (z[:, :, None] * (errors @ small)[:, None, :]).reshape(n, -1) @ np.linalg.pinv(jacobian)
    return slopes, np.linalg.norm(scores, axis=0) / n
