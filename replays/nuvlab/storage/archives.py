"""Read the zip archives that hold replays, agents and checkpoints, checking each size before unpacking."""

import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .files import StrPath

NOTE_BYTES = 16_000_000
"""The most that a name, a number or a record in JSON may take: far more than any that nuvgym writes."""
WEIGHTS_RATIO = 20
"""The most that compression can shrink trained weights. In practice it saves a tenth."""


class WrongFormat(ValueError):
    """The file is sound, but of another kind or of a newer version."""


def check_version(path: object, kind: str, version: int, newest: int) -> None:
    """Refuse a file, such as "a checkpoint", that a later release wrote."""
    if version > newest:
        raise WrongFormat(
            f"{path} is {kind} of version {version}, but this nuvgym reads up to version {newest}; "
            "upgrade nuvgym"
        )


class Layout(NamedTuple):
    """What an array's header says."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive:
    """The members of a zip file, as bytes or, in an .npz, as arrays."""

    def __init__(self, zipped: zipfile.ZipFile, size: int) -> None:
        self._zipped, self.packed_bytes = zipped, size
        self.names = zipped.namelist()
        self.unpacked_bytes = sum(member.file_size for member in zipped.infolist())
        for member in zipped.infolist():  # the other methods cannot be unpacked a piece at a time
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile

    def has_array(self, name: str) -> bool:
        return f"{name}.npy" in self.names

    def require_size_of_weights(self) -> None:
        """Refuse an archive that unpacks to more than one of trained weights could."""
        if self.unpacked_bytes > NOTE_BYTES + WEIGHTS_RATIO * self.packed_bytes:
            raise ValueError(f"its {self.packed_bytes:,} bytes would unpack to {self.unpacked_bytes:,}")

    def read(self, name: str) -> bytes:
        member = self._member(name)
        with self._zipped.open(member) as file:
            return file.read(member.file_size + 1)  # with no size, zipfile unpacks up to 1 GB and then cuts

    def layout(self, name: str) -> Layout:
        """Return an array's shape and type, without unpacking it."""
        member = self._member(f"{name}.npy")
        with self._zipped.open(member) as file:
            if npy.read_magic(file) != (1, 0):  # later versions let the header itself swell to 4 GB
                raise ValueError(f"{name} is not a plain array")
            shape, _, dtype = npy.read_array_header_1_0(file)
            layout, held = Layout(shape, dtype), member.file_size - file.tell()
        if dtype.hasobject:
            raise ValueError(f"{name} is a pickle, which could run code")
        if layout.nbytes != held:
            raise ValueError(f"{name} holds {held:,} bytes, where its shape needs {layout.nbytes:,}")
        return layout

    def array(self, name: str, max_bytes: float = math.inf) -> NDArray[Any]:
        if (size := self.layout(name).nbytes) > max_bytes:
            raise ValueError(f"{name} would unpack to {size / 1e6:,.0f} MB, which is more than it can need")
        with self._zipped.open(f"{name}.npy") as file:
            return npy.read_array(file, allow_pickle=False)

    def text(self, name: str) -> str:
        """Return the array that holds one string or number, as text; or nothing if there is no such array."""
        return str(self.array(name, NOTE_BYTES)) if self.has_array(name) else ""

    def _member(self, name: str) -> zipfile.ZipInfo:
        if name not in self.names:
            raise ValueError(f"it has no {name.removesuffix('.npy')}")
        return self._zipped.getinfo(name)


@contextmanager
def open_archive(source: StrPath | IO[bytes], foreign: str, remedy: str = "") -> Iterator[Archive]:
    """Yield a file's archive. Whatever the block raises becomes a `ValueError` that calls the file damaged.

    Args:
        foreign: what to say of a file that is no archive at all.
        remedy: what to add if it is damaged.
    """
    with ExitStack() as stack:
        try:
            file = (
                stack.enter_context(open(source, "rb")) if isinstance(source, str | os.PathLike) else source
            )
            start, size = file.read(2), file.seek(0, os.SEEK_END)
        except OSError as error:
            raise ValueError(f"cannot read {source}: {error.strerror or error}") from None
        if start != b"PK":
            raise ValueError(f"{source} is {'' if start else 'empty, so it is '}{foreign}")
        try:
            yield Archive(stack.enter_context(zipfile.ZipFile(file)), size)
        except WrongFormat:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
            raise ValueError(f"{source} is damaged: the archive is cut short or corrupt{remedy}") from None
        except KeyError as error:
            raise ValueError(f"{source} is damaged: it has no {error.args[0]}{remedy}") from None
        except Exception as error:  # NumPy's parser of array headers can raise nearly anything
            cause = error.args[0] if error.args else "unreadable"
            raise ValueError(f"{source} is damaged: {cause}{remedy}") from None
