"""Which device computes. JAX keeps that for each thread."""

import contextlib
import importlib.metadata
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax

from jaxpanel._threads import Threads, outcomes
from jaxpanel.errors import OptionError

DeviceName: TypeAlias = tuple[str, int]
"""A device's kind and number. Unlike the device, they can be pickled."""
_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


def plugin_extra() -> str:
    """Return the extra, such as ``[cuda12]``, that an upgrade of JAX needs to keep its installed GPU plugin."""
    for extra in ("cuda13", "cuda12"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            importlib.metadata.version(f"jax-{extra}-plugin")
            return f"[{extra}]"
    return ""


def find_devices(device: Any) -> tuple[Any, ...]:
    """Return the devices that the option ``device`` names."""
    if device is None and (chosen := jax.default_device.value) is not None:
        return find_devices(chosen)
    if isinstance(device, str | None):
        try:
            return tuple(jax.local_devices(backend=device))
        except RuntimeError as error:
            remedy = "For an NVIDIA GPU under Linux, install the [cuda13] extra, or [cuda] for an older card."
            if extra := plugin_extra():
                remedy = f'Its GPU plugin may be of another release. Run: pip install "jax{extra}=={jax.__version__}"'
            raise OptionError(
                f"device={device!r} is not available; JAX has {jax.default_backend()!r}. {remedy}"
            ) from error
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not devices or not all(isinstance(item, jax.Device) for item in devices):
        raise OptionError(f'device must be "cpu", "gpu", a JAX device or a list of them, not {device!r}.')
    return devices


def current_device() -> Any:
    """Return the device on which this thread computes."""
    return find_devices(None)[0]


def is_cpu() -> bool:
    """Whether this thread computes on a CPU."""
    return bool(current_device().platform == "cpu")


def on_device(device: Any) -> contextlib.AbstractContextManager[object]:
    """Within this block and this thread, compute on one device."""
    if isinstance(device, list | tuple) and len(device) > 1:
        raise OptionError('A fit runs on one device. Give "cpu", "gpu" or a single JAX device.')
    # Naming the device that is in use already would make JAX compile its programs again.
    is_current = (found := find_devices(device)[0]) == current_device()
    return contextlib.nullcontext() if is_current else jax.default_device(found)


def current_name() -> DeviceName:
    """Name the device on which this thread computes."""
    return current_device().platform, current_device().id


def on_named(name: DeviceName | None) -> contextlib.AbstractContextManager[object]:
    """Compute on a named device, if this machine has it."""
    with contextlib.suppress(OptionError, StopIteration):
        if name is not None:
            return on_device(next(device for device in find_devices(name[0]) if device.id == name[1]))
    return contextlib.nullcontext()


def in_threads(function: Callable[[_Item], _Outcome], items: Iterable[_Item]) -> list[_Outcome]:
    """Apply a function to each item, on every core and on this thread's device."""
    with Threads(available_cores() if is_cpu() else 1) as pool:
        return outcomes(pool.submit(function, item) for item in items)


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
