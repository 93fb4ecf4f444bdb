"""Keep compiled programs on disk, so that a later process need not compile them again."""

import contextlib
import hashlib
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
from jax.experimental.compilation_cache import compilation_cache

from jaxpanel.errors import OptionError, warn

_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
_MOST_BYTES = 2**30
_FATAL = 3


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk from now on, and return where. This sets JAX's cache for the whole process.

    Whoever can write to the cache can run code as you, so it is a private subfolder, one for each jaxlib and CPU.

    Args:
        folder: In place of ``jaxpanel`` under ``XDG_CACHE_HOME``, ``LOCALAPPDATA`` or ``~/.cache``.
    """
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        root = Path(folder or Path(home) / "jaxpanel").expanduser()
        own = root / f"jaxlib-{jaxlib.__version__}-{_processor()}"
        for level in (own,) if folder else (root, own):
            _make_private(level)
        _prune(own)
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
    # For each program that it loads, older XLA mistakes two tuning hints for instructions that the CPU lacks, and logs
    # a page about crashing. The folder already tells CPUs apart, and a real failure raises an exception.
    if jax.__version_info__ < (0, 12) and jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        from jaxlib.utils import absl_set_min_log_level

        usual = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")
        absl_set_min_log_level(_FATAL if values[0] or not usual.isdigit() else int(usual))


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
