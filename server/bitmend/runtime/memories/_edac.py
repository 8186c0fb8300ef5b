"""Keeps a directory that node_exporter can read in place of `/sys`."""

import logging
import os
import shutil
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import trio

from bitmend._base.errors import UnavailableError
from bitmend._base.text import quoted
from bitmend.memory import EDAC_ROOT

# For each controller's number, the text of each of its files.
Controllers: TypeAlias = Mapping[int, Mapping[str, str]]

_log = logging.getLogger("bitmend.server")

_PERIOD_S = 0.5
# Files are written and deleted under this name, so that a reader never sees half of one.
_SCRATCH = ".bitmend"


class EdacTree:
    def __init__(self, root: Path, describe: Callable[[], Controllers]) -> None:
        self._root, self._describe = root, describe
        self._written: dict[int, Mapping[str, str]] = {}
        self._lock = trio.Lock()
        self._is_failing = False

    async def refresh(self) -> None:
        """Bring the files up to date. A disk that fails is logged, and stops no memory."""
        async with self._lock:
            try:
                await trio.to_thread.run_sync(self._write, self._describe())
            except OSError as error:
                if not self._is_failing:
                    _log.warning("cannot update the EDAC tree", extra={"error": str(error)})
                self._is_failing = True
                self._written = {number: {} for number in self._written}
            else:
                self._is_failing = False

    async def follow(self) -> None:
        while True:
            await trio.sleep(_PERIOD_S)
            await self.refresh()

    def _write(self, controllers: Controllers) -> None:
        scratch = self._root / _SCRATCH
        for number in self._written.keys() - controllers.keys():
            _remove(self._root / f"mc{number}")
            del self._written[number]
        for number, files in controllers.items():
            before, folder = self._written.get(number), self._root / f"mc{number}"
            if files == before:
                continue
            exists = folder.exists()
            changed = dict(files.items() - (before or {}).items()) if exists else files
            for name, text in changed.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_text(text)
                if exists:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (scratch / name).replace(folder / name)
            if not exists:
                scratch.rename(folder)
            self._written[number] = files


def _remove(folder: Path) -> None:
    scratch = folder.with_name(_SCRATCH)
    with suppress(FileNotFoundError):
        shutil.rmtree(scratch)
    with suppress(FileNotFoundError):
        shutil.rmtree(folder.rename(scratch))


def _clear(root: Path) -> None:
    """Remove the controllers that a bitmend server made, and refuse a tree that has others."""
    folders = list(root.glob("mc[0-9]*"))
    for folder in folders:
        name = folder / "mc_name"
        if not name.is_file() or name.read_bytes() != b"bitmend\n":
            raise FileExistsError(f"it holds {folder.name}, which bitmend did not make")
    for folder in [*folders, root / _SCRATCH]:
        _remove(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other servers out of it."""
    try:
        import fcntl
    except ImportError:
        raise OSError("this system cannot lock a directory; leave out --edac-dir") from None
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@asynccontextmanager
async def open_edac_tree(
    directory: Path, describe: Callable[[], Controllers]
) -> AsyncIterator[EdacTree]:
    """Keep the tree under `directory` for the length of the block, and clear it afterwards."""
    root = directory / EDAC_ROOT
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(root))
            _clear(root)
            (root / _SCRATCH).mkdir()
        except OSError as error:
            taken = isinstance(error, BlockingIOError)
            reason = "another server is using it" if taken else error.strerror or error
            raise UnavailableError(
                f"cannot keep an EDAC tree in {quoted(str(directory), limit=200)}: {reason}"
            ) from None
        try:
            async with trio.open_nursery() as nursery:
                tree = EdacTree(root, describe)
                nursery.start_soon(tree.follow)
                yield tree
                nursery.cancel_scope.cancel()
        finally:
            # Counters that no longer move would tell a monitor that all is well.
            with suppress(OSError):
                _clear(root)
