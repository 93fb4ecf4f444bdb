"""A panel whose four instruments are all invalid.

Two enter the error with a positive sign and two with a negative one, and all are equally relevant. By that symmetry
every weighting step converges to the slope of 1, which is the value that intervals should cover.
"""

import jax


def draw(key: jax.Array) -> dict[str, jax.Array]:
    z1, z2, z3, z4, noise, error, effect = jax.random.normal(key, (7, 200, 4))
    x = 0.25 * (z1 + z2 + z3 + z4) + noise + 0.5 * error + effect[:, :1]
    y = x + 0.3 * (z1 - z2 + z3 - z4) + error + effect[:, :1]
    return {"y": y, "x": x, "z1": z1, "z2": z2, "z3": z3, "z4": z4}
