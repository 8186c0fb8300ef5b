"""The files that commands read and write. `-` is standard input or output."""

import io
import os
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from bitmend._base.errors import InputError
from bitmend._base.text import quoted

_RETRY_S = 0.01  # Windows cannot select on a pipe


class _WaitingFile(io.FileIO):
    """Any process that shares a pipe can make it non-blocking. "Nothing yet" is still no end."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(1 << 20), b""))
        while (data := cast(bytes | None, super().read(size))) is None:
            time.sleep(_RETRY_S)
        return data

    def readinto(self, buffer: Any, /) -> int:
        while (size := cast(int | None, super().readinto(buffer))) is None:
            time.sleep(_RETRY_S)
        return size


@contextmanager
def open_input(path: str) -> Iterator[BinaryIO]:
    """Unbuffered: `read(n)` gives what a pipe has so far, and only `b""` means the end.

    A buffered reader also holds a lock while it waits, and Python aborts if it has to exit then.
    """
    with _refusing("read", path):
        if path == "-" and sys.stdin is None:
            raise InputError("standard input is closed")
        source = sys.stdin.fileno() if path == "-" else path
        file = _WaitingFile(source, closefd=path != "-")
    with file:
        yield file


def size_of(file: BinaryIO) -> int | None:
    """The bytes left to read, where that can be known."""
    status = os.fstat(file.fileno())
    return max(0, status.st_size - file.tell()) if stat.S_ISREG(status.st_mode) else None


def is_stdout(path: str | None) -> bool:
    """Whether data written there would mix with what the command prints."""
    if path is None or path == "-":
        return path == "-"
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return False
    return _is_open_as(status, sys.stdout) and not os.path.samestat(status, os.stat(os.devnull))


@contextmanager
def open_output(path: str, *, source: BinaryIO | None = None) -> Iterator[BinaryIO]:
    """A file that takes its name only when the block ends without an error.

    `source` is the command's input, which is never overwritten. Pipes and devices cannot be
    replaced, and are written as the data comes.
    """
    to_stdout = is_stdout(path)
    if to_stdout and sys.stdout is None:
        raise InputError("standard output is closed")
    with _refusing("write", path):
        existing = _status_of(sys.stdout if to_stdout else path)
    if existing and stat.S_ISREG(existing.st_mode) and _is_open_as(existing, source):
        raise InputError(f"the output {quoted(path, limit=200)} is the input file; name another")
    if to_stdout:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif existing and not stat.S_ISREG(existing.st_mode):
        with _refusing("write", path):
            device = open(path, "wb")  # noqa: SIM115
        with device:
            yield device
    else:
        with _replacing(path, existing) as file:
            yield file


@contextmanager
def _replacing(path: str, existing: os.stat_result | None) -> Iterator[BinaryIO]:
    if not os.path.basename(path):
        raise InputError(f"cannot write {quoted(path, limit=200)}: it names no file")
    if existing and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {quoted(path, limit=200)}: it is read-only")
    # A symbolic link stays, and the file behind it is replaced.
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    mode = stat.S_IMODE(existing.st_mode) & 0o777 if existing else 0o666
    try:
        with _refusing("write", path):
            descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with open(descriptor, "wb") as file:
            if existing:
                partial.chmod(mode)
            yield file
            file.flush()
            os.fsync(descriptor)
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def _refusing(verb: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {verb} {quoted(path, limit=200)}: {error.strerror}") from None


def _status_of(file: str | IO[Any]) -> os.stat_result | None:
    try:
        return os.stat(file if isinstance(file, str) else file.fileno())
    except (FileNotFoundError, ValueError):
        return None


def _is_open_as(status: os.stat_result, file: IO[Any] | None) -> bool:
    other = _status_of(file) if file else None
    return other is not None and os.path.samestat(status, other)
