"""Find the public classes by the names that commands and configs give them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jaxpanel as jp
from jaxpanel.errors import OptionError, suggestion


def public_names(folder: str) -> list[str]:
    """Return the public names from one of the package's folders, without importing it."""
    exports = Path(jp.__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    return [name for name in re.findall(rf"from \.{folder}\.\S+ import (\w+)", exports) if name != "Traceable"]


def look_up(name: str, known: Iterable[str], source: Any = jp) -> Any:
    """Return what a name refers to, whatever its case and hyphens."""
    by_plain = {key.lower(): key for key in known}
    if (plain := str(name).lower().replace("-", "").replace("_", "")) not in by_plain:
        raise OptionError(f"name = {name!r} is unknown. {suggestion(name, by_plain.values(), 'names')}")
    return getattr(source, by_plain[plain])
