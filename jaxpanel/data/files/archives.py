"""Take the data file out of a zip, gzip, bzip2 or xz file."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from typing import Any

from jaxpanel.errors import DataError

MOST_BYTES = 2**32
_HELD = 2**27
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip, b"\xfd7zXZ": lzma}
_STREAMS |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}
_OF_WORKBOOKS = {"[Content_Types].xml", "mimetype"}
_TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".dta", ".xls", ".xlsx", ".ods", ".parquet")


def unpacked(content: bytes, name: str) -> dict[str, bytes]:
    """Return the files that may hold the data, by name. A file that is not compressed is its own."""
    try:
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if _OF_WORKBOOKS.isdisjoint(archive.namelist()):
                    return _members(archive, name)
        for signature, module in _STREAMS.items():
            if content.startswith(signature):
                return {name: _whole(module, content, name)}
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"Cannot read {name} as a compressed file or a workbook: {error}. Save it again.") from error
    return {name: content}


def _members(archive: zipfile.ZipFile, name: str) -> dict[str, bytes]:
    files = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
    tables = [each for each in files if each.filename.lower().endswith(_TABLES)] or files
    tables = [each for each in tables if "metadata" not in each.filename.lower()] or tables
    if not tables or sum(each.file_size for each in tables) > MOST_BYTES:
        raise DataError(
            f"{name} is empty, or unpacks to more than {MOST_BYTES >> 30} GB. Unpack the file that you need."
        )
    return {f"{each.filename} in {name}": archive.read(each) for each in tables}


def _whole(module: Any, packed: bytes, name: str) -> bytes:
    """Unpack a stream. Nothing tells its size beforehand, so a large one is first measured without being held."""
    with module.open(io.BytesIO(packed)) as stream:
        size = len(content := stream.read(_HELD))
        while piece := stream.read(2**24):
            if (size := size + len(piece)) > MOST_BYTES:
                raise DataError(f"{name} unpacks to more than {MOST_BYTES >> 30} GB. Unpack it first.")
    if size == len(content):
        return bytes(content)
    with module.open(io.BytesIO(packed)) as stream:
        return bytes(stream.read())
