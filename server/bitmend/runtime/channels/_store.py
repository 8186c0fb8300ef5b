"""The receiving end's buffer: it keeps each message until its one consumer acknowledges it."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import google_crc32c
import trio

from bitmend._base.errors import ExplainedError, InputError, StateError
from bitmend.codes import Code
from bitmend.frames import Kind
from bitmend.runtime.channels._events import EventLog
from bitmend.runtime.waiting import Broadcast
from bitmend.transport import Arrival, Budget, Delivery, Outcome, Share, Tally, Totals

# A consumer that was just killed may still seem attached when its successor calls.
_HANDOVER_S = 1.0
_BROKEN_OFF = Delivery(Kind.ABORT, b"", Outcome.LOST, Arrival(), None)


class Origin(NamedTuple):
    """What a report needs to know of the link. `seed` is None when the sender is elsewhere."""

    code: Code | None
    reliable: bool
    seed: int | None


class Envelope(NamedTuple):
    """A message, or with `tally` the end of a file. `offset` counts the file's bytes before it."""

    delivery: Delivery
    file: int
    offset: int
    origin: Origin
    cost_bytes: int
    tally: Tally | None
    file_crc: int


class Store:
    """Envelopes are numbered from 0, and `first` is the oldest that is still here."""

    def __init__(self, buffer: Budget, *, on_room: Callable[[], None]) -> None:
        self.capacity_bytes, self._share, self._on_room = buffer.limit_bytes, Share(buffer), on_room
        self.first = self.size_bytes = 0
        self.totals = Totals()
        self.last_file = Tally()
        self.events = EventLog()
        self._envelopes: list[Envelope] = []
        self._handed_out = self._file = self._file_crc = 0
        self._tally = Tally()
        self._consumer = trio.Semaphore(1)
        self._changed = Broadcast()
        self._closed: Callable[[], ExplainedError] | None = None

    def __len__(self) -> int:
        return len(self._envelopes)

    @property
    def room_bytes(self) -> int:
        return self.capacity_bytes - self.size_bytes

    @property
    def has_consumer(self) -> bool:
        return not self._consumer.value

    def put(self, deliveries: Sequence[Delivery], origin: Origin) -> None:
        offset, start = self._tally.totals.payload_bytes, 0
        for index, delivery in enumerate(deliveries):
            cost, tally = delivery.cost_bytes, None
            if delivery.kind != Kind.DATA:
                tally = self.last_file = self._tally
                tally.add(deliveries[start : index + 1])
                cost += 128 * len(tally.damaged_ranges)
            crc = self._file_crc = google_crc32c.extend(self._file_crc, delivery.payload)
            self._envelopes.append(Envelope(delivery, self._file, offset, origin, cost, tally, crc))
            self.events.add(delivery, file=self._file, offset=offset, code=origin.code)
            self.size_bytes += cost
            offset += len(delivery.payload)
            if tally:
                self._file, self._tally, self._file_crc = self._file + 1, Tally(), 0
                offset, start = 0, index + 1
        self._tally.add(deliveries[start:])
        self.totals = self.totals.plus(deliveries)
        self._share.hold(self.size_bytes)
        self._changed.notify()

    def break_off(self, origin: Origin) -> None:
        """If a file has begun, its end will never come."""
        if self._tally.totals.messages:
            self.put([_BROKEN_OFF], origin)

    @asynccontextmanager
    async def consuming(self) -> AsyncIterator[None]:
        with trio.move_on_after(_HANDOVER_S) as handover:
            await self._consumer.acquire()
        if handover.cancelled_caught:
            raise StateError("the channel has a consumer already, and takes one at a time")
        try:
            yield
        finally:
            self._consumer.release()

    async def read(self, start: int, max_bytes: int) -> tuple[int, list[Envelope]]:
        """Wait for envelopes from `start` on. Returns the number of the first, and at least one."""
        while (start := max(start, self.first)) >= self.first + len(self._envelopes):
            if self._closed:
                raise self._closed()
            await self._changed.wait()
        low = high = start - self.first
        while high < len(self._envelopes):
            max_bytes -= self._envelopes[high].cost_bytes
            if max_bytes < 0 and high > low:
                break
            high += 1
        self._handed_out = max(self._handed_out, self.first + high)
        return start, self._envelopes[low:high]

    def acknowledge(self, through: int) -> None:
        if through >= self._handed_out:
            raise InputError(f"envelope {through} has not been received, so cannot be acknowledged")
        count = through + 1 - self.first
        if count > 0:
            self.size_bytes -= sum(envelope.cost_bytes for envelope in self._envelopes[:count])
            del self._envelopes[:count]
            self.first += count
            self._share.hold(self.size_bytes)
            self._on_room()

    def close(self, error: Callable[[], ExplainedError]) -> None:
        self._closed, self._envelopes, self.size_bytes = error, [], 0
        self._share.hold(0)
        self.events.close(error)
        self._changed.notify()
