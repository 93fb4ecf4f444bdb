"""How a categorical term is coded: ``C(x)``, with a base level in our notation, R's or patsy's."""

import ast
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import FormulaError, suggestion


class Coding(NamedTuple):
    """What a category is of, and which level gets no dummy."""

    argument: ast.expr
    base: str | None = None
    rank: int = 1
    """Without a ``base``, its place from the first level; -1 for the last, and 0 for the commonest."""
    has_base: bool = True
    whole: bool = False
    """Whether only whole numbers may be its levels."""

    @property
    def names_base(self) -> bool:
        return self.base is not None or self.rank != 1

    def base_among(self, name: str, labels: list[str], counts: np.ndarray) -> int:
        """Return the position of the base. It is one of the levels that ``where`` leaves with a count."""
        kept = np.flatnonzero(counts)
        if self.base is None and self.rank <= len(kept):
            return int(counts.argmax() if self.rank == 0 else kept[(self.rank - (self.rank > 0)) % len(kept)])
        if self.base not in (known := [labels[at] for at in kept]):
            base = self.base or f"#{self.rank}"
            raise FormulaError(f"{name} has no level {base!r} to be its base. {suggestion(base, known, 'levels')}")
        return labels.index(self.base)


def coding_of(node: ast.expr) -> Coding | None:
    """Read ``C(x)``, ``C(x, base=2)``, ``C(x, Treatment(2))`` or ``relevel(C(x), ref=2)``; None for anything else."""
    if not isinstance(node, ast.Call) or ast.unparse(node.func) not in ("C", "relevel") or not node.args:
        return None
    argument, *rest = node.args
    options = [*(("base", value) for value in rest), *((keyword.arg, keyword.value) for keyword in node.keywords)]
    coding = coding_of(argument) or Coding(argument)
    for option, value in options:
        if isinstance(value, ast.Call) and ast.unparse(value.func).lower().endswith("treatment"):
            if not (given := [*value.args, *(keyword.value for keyword in value.keywords)]):
                continue
            value = given[0]
        constant: Any = _literal(value)
        if option in ("base", "ref", "reference") and constant is not ...:
            label = format(constant, ".15g") if isinstance(constant, float) else str(constant)
            coding = coding._replace(base=label, has_base=constant is not None)
        elif option in ("rank", "whole") and isinstance(constant, int):
            coding = coding._replace(rank=constant) if option == "rank" else coding._replace(whole=True)
        else:
            raise FormulaError(
                f'Cannot read {ast.unparse(node)!r}. Choose a base as in C(x, base=2) or C(x, base="a").'
            )
    return coding


def _literal(node: ast.expr) -> object:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return ...
