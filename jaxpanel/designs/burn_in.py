"""The state of a linear process after its burn-in, in closed form.

Given the unit's own draws, that state is normal. Drawing it directly is exact, and takes a few random numbers
for each unit in place of a few for each unit and discarded period.
"""

import numpy as np

BURN_IN = 50


def impulse_responses(transition: np.ndarray, impact: np.ndarray, length: int = BURN_IN) -> np.ndarray:
    """Return the effect on the final state of a shock in each period, earliest first: (length, states)."""
    return np.array([np.linalg.matrix_power(transition, length - 1 - period) @ impact for period in range(length)])


def covariance_root(*responses: np.ndarray) -> np.ndarray:
    """Return R such that ``standard_normals @ R`` is distributed like the state that these shocks leave."""
    root = np.linalg.qr(np.vstack(responses)).R
    return root * np.where(np.diag(root) < 0, -1.0, 1.0)[:, None]
