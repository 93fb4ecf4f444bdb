"""Keep compiled programs on disk, so that a later process need not compile them again."""

import contextlib
import hashlib
import importlib
import os
import platform
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
from jax.experimental.compilation_cache import compilation_cache

from jaxpanel.errors import OptionError, warn

_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
_MOST_BYTES = 2**30
_WHOLE = "whole.txt"
"""Lists the entries that have been found whole, with their sizes and the times at which they were written."""


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This sets JAX's cache for the whole process. Whoever can write to a cache can run code as you, so it is a private
    subfolder, one for each jaxlib version and CPU.

    Args:
        folder: Where to put it. The default is ``jaxpanel`` under ``XDG_CACHE_HOME``, ``LOCALAPPDATA`` or ``~/.cache``.

    Returns:
        The folder that holds the programs.

    Example:
        >>> import jaxpanel as jp
        >>> folder = jp.enable_cache("compiled")
    """
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        root = Path(folder or Path(home) / "jaxpanel").expanduser()
        own = root / f"jaxlib-{jaxlib.__version__}-{_processor()}"
        for level in (own,) if folder else (root, own):
            _make_private(level)
        _prune(own)
        _heal(own)
    except (OSError, RuntimeError) as error:
        raise OptionError(f"Cannot keep compiled programs on disk: {error}.") from error
    _configure(str(own), 0.0)
    return own


@contextlib.contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """Use the cache within this block, or no cache at all. A folder that cannot serve costs only time."""
    before = [jax.config.values[name] for name in _SETTINGS]
    _configure(None, before[1])
    try:
        if wanted:
            enable_cache()
    except OptionError as error:
        warn(f"{error} Set XDG_CACHE_HOME, or pass --no-cache.")
    try:
        yield
    finally:
        _configure(*before)


def _configure(*values: object) -> None:
    for name, value in zip(_SETTINGS, values, strict=True):
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid() or (status.st_mode & 0o022 and any(folder.iterdir())):
            raise PermissionError(f"others can write to {folder}, so its contents cannot be trusted; delete it")
        folder.chmod(0o700)


def _processor() -> str:
    """Identify the instructions that compiled code may use. A home folder is often shared between machines."""
    try:
        features = re.findall(r"^(?:flags|Features|model name)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    except OSError:
        features = [platform.processor()]
    return f"{platform.machine()}-{hashlib.sha256(str(sorted(set(features))).encode()).hexdigest()[:12]}"


def _prune(folder: Path) -> None:
    """Delete the oldest programs beyond the limit on size."""
    held = 0
    with contextlib.suppress(FileNotFoundError):  # Another process may be pruning too.
        for file in sorted(folder.glob("*-cache"), key=lambda file: -file.stat().st_mtime):
            if (held := held + file.stat().st_size) > _MOST_BYTES:
                file.unlink()


def _heal(folder: Path) -> None:
    """Delete the entries that a killed process cut short. JAX would warn of each for ever, and never replace it."""
    with contextlib.suppress(FileNotFoundError):
        record = folder / _WHOLE
        known = set(record.read_text(encoding="ascii", errors="replace").splitlines()) if record.exists() else set()
        entries = {
            f"{file.name} {file.stat().st_size} {file.stat().st_mtime_ns}": file for file in folder.glob("*-cache")
        }
        for entry in entries.keys() - known:
            if not _is_whole(entries[entry].read_bytes()):
                entries.pop(entry).unlink()
        if entries.keys() != known:
            record.write_text("\n".join(entries), encoding="ascii", errors="replace")


def _is_whole(content: bytes) -> bool:
    """Whether an entry can be decompressed. JAX uses Zstandard if that is installed, and otherwise zlib."""
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):  # Each has an error of its own.
            return bool(importlib.import_module(name).decompress(content))
    try:
        return bool(zlib.decompress(content))
    except zlib.error:
        return False
