"""The bytes that all channels and calls together may hold."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from bitmend.server._config import Limits


class ByteBudget:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._waiting = trio.lowlevel.ParkingLot()
        self.used_bytes = 0

    @property
    def free_bytes(self) -> int:
        return max(0, self._limits.buffered_bytes - self.used_bytes)

    def reserve(self, size_bytes: int) -> None:
        """Take the bytes, or raise a LimitError that names the limit."""
        self._limits.check_room("buffered_bytes", self.used_bytes + size_bytes)
        self.used_bytes += size_bytes

    def try_reserve(self, size_bytes: int) -> bool:
        fits = size_bytes <= self.free_bytes
        if fits:
            self.used_bytes += size_bytes
        return fits

    async def acquire(self, size_bytes: int) -> None:
        """Take the bytes, waiting for others to release theirs if need be."""
        self._limits.check_room("buffered_bytes", size_bytes)
        while not self.try_reserve(size_bytes):
            await self._waiting.park()

    def release(self, size_bytes: int) -> None:
        self.used_bytes -= size_bytes
        if self._waiting:
            self._waiting.unpark_all()

    @contextmanager
    def holding(self, size_bytes: int) -> Iterator[None]:
        self.reserve(size_bytes)
        try:
            yield
        finally:
            self.release(size_bytes)
