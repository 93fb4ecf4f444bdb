"""The progress bar of a long task, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(title: str, total: float, is_shown: bool, **options: Any) -> tqdm:
    """Return a bar that leaves no trace on a terminal. The options are those of tqdm."""
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 5  # A log or a notebook keeps every update.
    return tqdm(total=total, desc=title, disable=not is_shown, leave=False, mininterval=pause, **options)
