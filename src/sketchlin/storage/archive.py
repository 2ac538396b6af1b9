"""The container: an uncompressed .npz of a JSON header and arrays."""

import json
import math
import os
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib import format as npy

from sketchlin._linalg.types import Array, DType
from sketchlin.storage.drafts import replacing

FORMAT = "sketchlin"
VERSION = 3

_HEADER = "header"
# What zipfile, json and NumPy raise on bytes they cannot parse, and constructors on bad values.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    struct.error,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class NotReadable(Exception):
    """The file is intact, but not one that this version reads."""


def write_archive(path: str, content: Any, arrays: Mapping[str, Array], version: int) -> None:
    text = json.dumps({"format": FORMAT, "version": version, "content": content})
    members = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextmanager
def open_archive(path: str) -> Iterator["Archive"]:
    """Any sign of damage met inside becomes a `ValueError` that names the file."""
    with open(path, "rb") as file:
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise NotReadable("is not a sketchlin file; pass one that sketchlin.save wrote")
            with zipfile.ZipFile(file) as members:
                yield Archive(members, os.fstat(file.fileno()).st_size)
        except NotReadable as reason:
            raise ValueError(f"path={path!r} {reason}.") from None
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(
                f"path={path!r} is truncated or damaged ({str(error).rstrip('.')}); "
                "copy or save it again."
            ) from error


class Archive:
    """Reads no array whose size it has not checked against the bytes that are really there."""

    def __init__(self, members: zipfile.ZipFile, file_size: int) -> None:
        self._members = members
        self._unread = file_size
        header = self._read_header()
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise NotReadable("is an archive, but not a sketchlin file; try numpy.load")
        version = header.get("version")
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise NotReadable(
                f"has format version {version}, which is newer than the version {VERSION} that "
                "this sketchlin reads; upgrade sketchlin"
            )
        self.content: Any = header["content"]

    def describe(self, name: str) -> tuple[tuple[int, ...], DType]:
        """The shape and dtype of an array, which agree with its length in the file."""
        if f"{name}.npy" not in self._members.NameToInfo:
            raise ValueError(f"the array {name} is missing")
        entry = self._members.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed, which the format does not allow")
        if not entry.file_size == entry.compress_size <= self._unread:
            raise ValueError(f"{name} declares {entry.file_size:,} bytes, more than the file has")
        with self._members.open(entry) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is not in version 1.0 of the .npy format")
            shape, _, dtype = npy.read_array_header_1_0(member)
            stored = entry.file_size - member.tell()
        if dtype.kind not in "iufc":
            raise ValueError(f"{name} has dtype {dtype}, which is not numeric")
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != stored:
            raise ValueError(f"{name} declares the shape {shape}, but holds {stored:,} bytes")
        return shape, dtype.newbyteorder("=")

    def read(self, name: str) -> Array:
        _, dtype = self.describe(name)
        self._unread -= self._members.getinfo(f"{name}.npy").file_size
        with self._members.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False).astype(dtype, copy=False)

    def _read_header(self) -> Any:
        if f"{_HEADER}.npy" not in self._members.NameToInfo:
            return None
        try:
            return json.loads(self.read(_HEADER).tobytes())
        except ValueError:  # Someone else's array of that name; damage fails its checksum instead.
            return None
