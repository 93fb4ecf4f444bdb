"""Study folders. docs/large-studies.md describes the format."""

import contextlib
import dataclasses
import io
import json
import os
import platform
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpanel._version import __version__
from jaxpanel._writing import write_atomically
from jaxpanel.errors import DataError, OptionError
from jaxpanel.estimators.estimator import Estimator
from jaxpanel.estimators.factor.factor_setup import FactorGMM
from jaxpanel.estimators.factor.linear_quasi_difference import LinearQuasiDifference
from jaxpanel.estimators.factor.transformed_ml import TransformedML
from jaxpanel.montecarlo.folder_lock import locked
from jaxpanel.montecarlo.record import Chunk, Record
from jaxpanel.montecarlo.study import Study, build_study

FORMAT, VERSION = "jaxpanel study", 5
_OF_CANDIDATES = ("n_factors", "unit_effects", "j_df")
_MANIFEST = "study.json"
_CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.npz")


class StudyFolder:
    """A folder that holds a study's manifest, and a file for each finished chunk."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))

    @contextlib.contextmanager
    def held(self) -> Iterator["StudyFolder"]:
        """Keep other runs out of the folder within this block. Reading it needs no such hold."""
        self.manifest()  # A folder that is no study's is refused before anything is put in it.
        with locked(self.path):
            try:
                yield self
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(
                    f"The finished chunks are kept in {self.path}. Repeat the call or command to resume."
                )
                raise

    def manifest(self) -> dict[str, Any] | None:
        """Return the manifest, or None if the folder is absent or empty."""
        file = self.path / _MANIFEST
        if not file.is_file():
            if self.path.exists() and (
                not self.path.is_dir() or any(not p.name.startswith(".") for p in self.path.iterdir())
            ):
                raise OptionError(f"{self.path} is not a study folder, and is not empty. Choose a new folder.")
            return None
        try:
            manifest = json.loads(file.read_text(encoding="utf-8"))
            version = manifest["version"] if manifest["format"] == FORMAT else None
        except (ValueError, KeyError, TypeError):
            version = None
        if not isinstance(version, int):
            raise DataError(f"{file} is damaged, or is not a study's manifest.")
        if version > VERSION:
            raise DataError(f"{self.path} is in format {version}, which a later jaxpanel wrote. Upgrade to read it.")
        return dict(manifest)

    @property
    def has_old_defaults(self) -> bool:
        """Whether the study was begun before the factor estimators' defaults became "auto"."""
        return bool((self.manifest() or {}).get("version", VERSION) < 3)

    @property
    def has_papers_gaps(self) -> bool:
        """Whether the study was begun before ``attrition="selective"`` became the default."""
        return bool((self.manifest() or {}).get("version", VERSION) < 5)

    def require(self, identity: dict[str, Any]) -> None:
        """Refuse a folder that holds another study."""
        manifest = self.manifest()
        for key, stored in ({"tests": []} | manifest["study"] if manifest else {}).items():
            given = json.loads(json.dumps(identity.get(key)))
            if key == "estimators":
                old = (_OLD_DEFAULTS if self.has_old_defaults else {}) | (_PAPERS_GAPS if self.has_papers_gaps else {})
                given, stored = (_without(old, estimators) for estimators in (given, stored))
            if given != stored:
                raise OptionError(
                    f"{self.path} holds another study: its {key} is {json.dumps(stored)[:300]}. Choose a new "
                    "folder, or restore that setting to resume."
                )

    def begin(
        self,
        identity: dict[str, Any],
        cells: list[dict[str, Any]],
        begun: list[bool],
        replications: int,
        config: str | None,
    ) -> None:
        """Record a run. The cells that were ``begun`` keep what their chunks were written under."""
        manifest = self.manifest() or {"format": FORMAT, "version": VERSION, "replications": 0, "runs": []}
        versions = {
            "jaxpanel": __version__,
            "jax": jax.__version__,
            "python": platform.python_version(),
        }
        run = {"replications": replications, "versions": versions, "config": config}
        cells = [
            old | {"code": new["code"]} if is_begun else new
            for old, new, is_begun in zip(manifest.get("cells", cells), cells, begun, strict=True)
        ]
        manifest |= {"study": identity, "cells": cells}
        manifest["replications"] = max(manifest["replications"], replications)
        manifest["runs"] += [run] * (run not in manifest["runs"])
        write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=1).encode())

    def write(self, cell: int, first: int, chunk: Chunk) -> None:
        """Store a chunk."""
        arrays: dict[str, Any] = {
            f"{index}.{name}": array
            for index, record in enumerate(chunk.records)
            for name, array in record._asdict().items()
            if array is not None
        }
        if chunk.tests is not None:
            arrays["tests"] = chunk.tests
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        last = first + chunk.size - 1
        write_atomically(self.path / f"cell-{cell:03d}" / f"{first:07d}-{last:07d}.npz", buffer.getvalue())

    def read(self, cell: int) -> dict[int, Chunk]:
        """Return a cell's chunks, by their first replication."""
        chunks, cells = dict[int, Chunk](), (self.manifest() or {}).get("cells", [])
        for file in sorted((self.path / f"cell-{cell:03d}").glob("*.npz")):
            if name := _CHUNK_NAME.fullmatch(file.name):
                try:
                    with np.load(file, allow_pickle=False) as arrays:
                        chunks[int(name[1])] = _chunk(arrays, cells[cell], int(name[2]) - int(name[1]) + 1)
                except (OSError, ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile) as error:
                    raise DataError(f"{file} is damaged. Delete it, and run the study again to replace it.") from error
        return chunks


def _chunk(arrays: Mapping[str, np.ndarray], cell: Mapping[str, Any], size: int) -> Chunk:
    """Read a chunk's arrays. Raise unless they are those of this cell, with so many replications."""
    places = range(len(cell["estimators"]))
    chunk = Chunk(tuple(_record(arrays, index, cell) for index in places), arrays.get("tests"))
    owners = {*map(str, places), *["tests"] * bool(cell.get("tests"))}
    if {key.partition(".")[0] for key in arrays} != owners or chunk.size != size:
        raise ValueError("The chunk does not match the manifest.")
    return chunk


def _record(arrays: Mapping[str, np.ndarray], index: int, cell: Mapping[str, Any]) -> Record:
    fields = {key.removeprefix(f"{index}."): arrays[key] for key in arrays if key.startswith(f"{index}.")}
    if (chosen := fields.pop("candidate", None)) is not None:  # Before format 4, the manifest described the candidates.
        facts = cell["estimators"][index]
        fields |= {name: np.array(facts[name], dtype=float)[chosen] for name in _OF_CANDIDATES if name in facts}
    return Record(**fields)


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study from the folder that ``jaxpanel run`` or ``monte_carlo(out=...)`` wrote.

    Args:
        path: The folder.

    Returns:
        A ``Study``. An unfinished one has the replications that were stored, and gives a warning.

    Example:
        >>> import jaxpanel as jp
        >>> design = jp.designs.ImAhnSchmidtWooldridge()
        >>> study = jp.monte_carlo(design, jp.Within("y ~ x1 + x2"), replications=50, out="study", progress=False)
        >>> jp.load_study("study").replications
        50
    """
    folder = StudyFolder(path)
    if not (folder.path / _MANIFEST).is_file() or (manifest := folder.manifest()) is None:
        raise DataError(f"{path} is not a study folder: it has no {_MANIFEST}.")
    chunks = [folder.read(index) for index in range(len(manifest["cells"]))]
    return build_study(manifest["cells"], chunks, manifest["replications"], manifest["study"]["seed"])


def described(value: Any) -> Any:
    """Describe a design or an estimator as plain data.

    Options at their defaults are left out, so that a release which adds an option can still resume a folder.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f for f in dataclasses.fields(value) if f.init and f.repr and getattr(value, f.name) != f.default]
        return {"name": type(value).__name__} | {f.name: described(getattr(value, f.name)) for f in fields}
    if isinstance(value, Mapping):
        return {str(name): described(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return (
        value
        if isinstance(value, bool | int | float | str | None)
        else getattr(value, "__name__", type(value).__name__)
    )


# The folders of formats 1 and 2 were written under these defaults.
_OLD_DEFAULTS = {"factors": "bic", "weighting": "two-step", "n_starts": 5, "unit_effects": False}
_PAPERS_GAPS = {"attrition": "random"}


def under_old_defaults(estimator: Estimator) -> Estimator:
    """Give a factor estimator the old default of each option that it leaves to the library."""
    if not isinstance(estimator, FactorGMM | TransformedML):
        return estimator
    changes: dict[str, Any] = {
        name: old for name, old in _OLD_DEFAULTS.items() if getattr(estimator, name, old) in ("auto", None)
    }
    if estimator.start is not None or isinstance(estimator, LinearQuasiDifference):
        changes.pop("n_starts", None)
    return dataclasses.replace(estimator, **changes)


def with_papers_gaps(estimator: Estimator) -> Estimator:
    """Give a factor estimator the moments that it had on unbalanced panels before format 5."""
    return dataclasses.replace(estimator, attrition="random") if isinstance(estimator, FactorGMM) else estimator


def _without(old: dict[str, Any], estimators: list[list[Any]]) -> list[list[Any]]:
    """Leave the old defaults out of a manifest's estimators, so that stating one is no change."""
    return [
        [name, {key: value for key, value in options.items() if (key, value) not in old.items()}]
        for name, options in estimators
    ]
