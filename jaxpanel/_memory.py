"""Refuse work that cannot fit in memory, and say what to shrink when memory runs out."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxpanel.errors import JaxpanelError, OptionError

_EXHAUSTED = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc|(failed to|cannot) allocate", re.IGNORECASE)


class OutOfMemory(JaxpanelError, MemoryError):
    """The host or the device has no room for the work."""


def most_bytes() -> int:
    """Return the most memory that this process could have. Where the system does not say, a terabyte stands in."""
    limits = [2**40]
    if sys.platform != "win32":
        import resource

        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
        with contextlib.suppress(OSError, ValueError):  # A container may set a lower limit.
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


def require_room(n_numbers: int, cause: str, remedy: str) -> None:
    """Refuse to hold more numbers than the memory can."""
    if (needed := 8 * n_numbers) > (limit := most_bytes()):
        raise OptionError(
            f"{cause} would need at least {needed // 2**30:,} GB of memory, and there are {limit / 2**30:,.1f} GB. "
            + remedy
        )


@contextlib.contextmanager
def explaining_exhaustion(remedy: str) -> Iterator[None]:
    """Turn NumPy's or JAX's failure to allocate into an error with a remedy. The outermost block gives it."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        if isinstance(error, MemoryError) or (_EXHAUSTED.search(str(error)) and not isinstance(error, JaxpanelError)):
            raise OutOfMemory(f"There is not enough memory. {remedy}") from error
        raise
