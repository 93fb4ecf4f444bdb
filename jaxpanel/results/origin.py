"""What a result needs of the estimator that made it. Estimators lie above results, so this only names the methods."""

from typing import Any, Protocol


class Origin(Protocol):
    """The estimator and the data of a fit. It holds the whole panel, so a stored result has none."""

    def refits(self, result: Any) -> dict[str, Any]:
        """Return the fits of ``Result.robustness``."""

    def difference_gmm(self) -> Any:
        """Fit difference GMM with the same formula, roles and sample."""

    def narrowing(self) -> str | None:
        """Name an assumption that might narrow an unbounded set, if there is one."""
