"""Let one run at a time write to a study's folder. The system holds the lock, so it ends with its process."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxpanel.errors import OptionError, warn

_NAME = ".lock"
"""A folder that holds only hidden files counts as empty, so the file that a killed run leaves is no obstacle."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder within this block, or refuse it. A folder that was made for nothing is removed again."""
    file, made = folder / _NAME, [level for level in (folder, *folder.parents) if not os.path.lexists(level)]
    try:
        try:
            descriptor = _acquire(file)
        except OSError as error:
            raise OptionError(f"Cannot write {folder}: {error.strerror}. Choose another folder.") from error
        try:
            yield
        finally:
            # Windows cannot delete an open file. Elsewhere, deleting it once it is free could take another run's lock.
            steps = (file.unlink, lambda: os.close(descriptor))
            for step in steps[::-1] if sys.platform == "win32" else steps:
                with contextlib.suppress(OSError):
                    step()
    finally:
        for level in made:
            with contextlib.suppress(OSError):
                level.rmdir()


def _acquire(file: Path) -> int:
    while True:
        with contextlib.ExitStack() as stack:
            file.parent.mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, descriptor := os.open(file, os.O_RDWR | os.O_CREAT, 0o666))
            try:
                _lock(descriptor)
            except (BlockingIOError, PermissionError):
                raise OptionError(
                    f"{file.parent} is in use by a study that is still running. Wait for that one or stop it, and "
                    "then run this one again, or choose another folder."
                ) from None
            except OSError as error:  # Some network file systems have no locks.
                warn(f"Cannot lock {file.parent}: {error.strerror}. Make sure that no other study is running in it.")
            with contextlib.suppress(FileNotFoundError):  # The last holder may have deleted it since it was opened.
                if os.path.samestat(os.fstat(descriptor), file.stat()):
                    stack.pop_all()
                    return descriptor


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
