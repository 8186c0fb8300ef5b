"""Packs a caller's payloads into requests, since gRPC moves only a few thousand a second."""

import queue
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from bitmend.client._errors import InputError

MAX_MESSAGE_BYTES = 1 << 20
_BATCH_BYTES = 1 << 19
_OVERHEAD_BYTES = 256  # so that empty payloads fill a batch too
_READ_AHEAD_BYTES = 2 << 20

_Item: TypeAlias = bytes | BaseException | None


def checked_payload(payload: object) -> bytes:
    if not isinstance(payload, bytes):
        if not isinstance(payload, bytearray | memoryview):
            raise InputError(f"a payload is bytes, not {type(payload).__name__}")
        payload = bytes(payload)
    if len(payload) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a message of {len(payload)} bytes is over the limit of {MAX_MESSAGE_BYTES} (1 MiB); "
            "send it as several"
        )
    return payload


def batches_of(payloads: Iterable[bytes]) -> Iterator[list[bytes]]:
    """No payload waits for a later one: a batch is what is ready when gRPC can take more."""
    if isinstance(payloads, bytes | bytearray | memoryview | str):
        raise InputError("pass an iterable of payloads, such as [payload], and not one payload")
    if isinstance(payloads, Sequence):
        return _from_sequence(payloads)
    return _Feeder(iter(payloads)).batches()


def _from_sequence(payloads: Sequence[bytes]) -> Iterator[list[bytes]]:
    batch, size = [], 0
    for payload in map(checked_payload, payloads):
        batch.append(payload)
        size += len(payload) + _OVERHEAD_BYTES
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Feeder:
    """Draws payloads on a thread of its own, because drawing the next one may block for long."""

    def __init__(self, source: Iterator[bytes]) -> None:
        self._source = source
        self._queue: queue.SimpleQueue[_Item] = queue.SimpleQueue()
        self._taken_bytes = 0
        self._taken = threading.Event()
        self._is_wanted = True

    def batches(self) -> Iterator[list[bytes]]:
        threading.Thread(target=self._feed, name="bitmend-feeder", daemon=True).start()
        try:
            while True:
                batch, size = [], 0
                while isinstance(item := self._queue.get(), bytes):
                    batch.append(item)
                    size += len(item) + _OVERHEAD_BYTES
                    if size >= _BATCH_BYTES or self._queue.empty():
                        break
                self._taken_bytes += size
                self._taken.set()
                if batch:
                    yield batch
                if item is None:
                    return
                if isinstance(item, BaseException):
                    raise item
        finally:
            self._is_wanted = False
            self._taken.set()

    def _feed(self) -> None:
        fed_bytes = 0
        try:
            for payload in map(checked_payload, self._source):
                self._queue.put(payload)
                fed_bytes += len(payload) + _OVERHEAD_BYTES
                while self._is_wanted and fed_bytes - self._taken_bytes >= _READ_AHEAD_BYTES:
                    self._taken.wait()
                    self._taken.clear()
                if not self._is_wanted:
                    return
        except BaseException as error:
            self._queue.put(error)
        else:
            self._queue.put(None)
