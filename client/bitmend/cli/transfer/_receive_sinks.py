"""Where `bitmend receive` puts a file. Nothing is acknowledged before `secure` has returned."""

import codecs
import glob
import os
import shutil
import stat
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import google_crc32c

from bitmend._base.errors import InputError
from bitmend._base.text import printable, quoted


class StreamSink:
    """Standard output, a pipe or a device, or with None nowhere. It cannot go back."""

    def __init__(self, stream: BinaryIO | None) -> None:
        self._stream = stream
        is_terminal = stream is not None and stream.isatty()
        self._text = (
            codecs.getincrementaldecoder("utf-8")("backslashreplace") if is_terminal else None
        )

    def begin(self, key: str, offset: int) -> bool:
        """Get ready for the file `key` from `offset` on. False if its start is not here."""
        return offset == 0

    def write(self, payload: bytes) -> None:
        if self._text:
            # A sender must not be able to give orders to this terminal.
            lines = self._text.decode(payload).replace("\r\n", "\n").expandtabs().split("\n")
            payload = "\n".join(map(printable, lines)).encode()
        if self._stream:
            self._stream.write(payload)

    def secure(self) -> None:
        if self._stream:
            self._stream.flush()

    def holds(self, crc: int) -> bool:
        """Whether the file is as it was delivered, as far as can be told."""
        return True

    def publish(self, *, suffix: str) -> str | None:
        """The file has ended. Returns the name under which it now stands, if any."""
        return None

    def forget(self) -> None:
        """The file's end has been acknowledged, so nothing will resume it."""

    def close(self) -> None:
        pass


class FileSink(StreamSink):
    """Collects a file beside its target, under a name that a later run can find and go on with.

    With `keep_earlier`, a file takes the first free name of OUT, OUT.1, OUT.2 and so on.
    """

    def __init__(self, path: str, *, channel: str, keep_earlier: bool) -> None:
        super().__init__(None)
        self._target, self._keep_earlier = Path(os.path.realpath(path)), keep_earlier
        short_name = os.fsencode(self._target.name)[:100].decode(errors="ignore")
        self._prefix = f".{short_name}.{channel}@"
        self._partial, self._was_resumed = self._target, False
        folder, problem = self._target.parent, None
        if not os.path.basename(path):
            problem = "it names no file"
        elif not folder.is_dir():
            problem = "there is no such folder"
        elif not os.access(folder, os.W_OK) or (
            self._target.exists() and not os.access(self._target, os.W_OK)
        ):
            problem = "it is read-only"
        if problem:
            raise InputError(f"cannot write {quoted(path, limit=200)}: {problem}")

    def begin(self, key: str, offset: int) -> bool:
        self._partial = self._target.with_name(f"{self._prefix}{key}.partial")
        if offset and not (self._partial.is_file() and self._partial.stat().st_size >= offset):
            return False
        for old in self._target.parent.glob(f"{glob.escape(self._prefix)}*.partial"):
            if old != self._partial or not offset:
                old.unlink()
        mode = 0o666
        with suppress(OSError):
            mode = stat.S_IMODE(self._target.stat().st_mode) & 0o777 | 0o600
        self._stream = open(os.open(self._partial, os.O_WRONLY | os.O_CREAT, mode), "wb")  # noqa: SIM115
        self._stream.truncate(offset)
        self._stream.seek(offset)
        self._was_resumed = offset > 0
        return True

    def secure(self) -> None:
        super().secure()
        if self._stream:
            os.fsync(self._stream.fileno())

    def holds(self, crc: int) -> bool:
        """What an earlier run left has lain on disk since, where anything may have happened."""
        if not self._was_resumed:
            return True
        stored = 0
        with self._partial.open("rb") as file:
            while part := file.read(1 << 20):
                stored = google_crc32c.extend(stored, part)
        return stored == crc

    def publish(self, *, suffix: str) -> str:
        """The partial file stays until `forget`, in case this process dies in between."""
        self.close()
        target = Path(f"{self._target}{suffix}")
        if self._keep_earlier or suffix:
            names = (Path(f"{target}.{number}") if number else target for number in count())
            target = next(name for name in names if not os.path.lexists(name))
        twin = self._partial.with_suffix(".new.partial")
        try:
            os.link(self._partial, twin)
        except OSError:  # a file system without hard links
            shutil.copy(self._partial, twin)
        twin.replace(target)
        twin.unlink(missing_ok=True)  # renaming a link onto its own file does nothing
        return str(target)

    def forget(self) -> None:
        self._partial.unlink()

    def close(self) -> None:
        if self._stream:
            self._stream.close()
            self._stream = None
