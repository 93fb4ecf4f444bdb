"""Write files so that a failure loses nothing."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from jaxpanel.errors import OptionError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file so that, whenever the process dies, it is either whole or as it was."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Give a file's path, not a {type(path).__name__}.")
    try:
        if str(path).startswith(("/dev/std", "/dev/fd/")) or Path(path).is_char_device() or Path(path).is_fifo():
            with open(path, "ab") as stream:  # It has no name of its own to replace.
                stream.write(content)
            return
        target = Path(os.path.realpath(os.path.expanduser(path)))
        target.parent.mkdir(parents=True, exist_ok=True)
        # A file made beside the target inherits its folder's permissions. On Windows, one from tempfile would not.
        partial = target.with_name(f".partial-{secrets.token_hex(8)}")
        try:
            with open(partial, "xb") as file:
                if target.is_file():
                    shutil.copymode(target, partial)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
    except OSError as error:
        raise OptionError(f"Cannot write {path}: {error.strerror}. What was written before is safe.") from error
