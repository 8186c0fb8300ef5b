"""Channels on trio: what all three roles share, and the channel with both ends in one server."""

import enum
import secrets
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import trio

from bitmend._base.errors import ExplainedError, NotFoundError, TransferError
from bitmend.frames import Kind
from bitmend.lab import Source, TransferOptions, open_pipe
from bitmend.link import Faults
from bitmend.runtime.channels._store import Mailbox, Origin
from bitmend.runtime.waiting import Alarm, Broadcast
from bitmend.transport import Budget, Effort, Share, Tally


class State(enum.IntEnum):
    OPEN = 1
    CONNECTING = 2
    CLOSED = 3


class Sent(NamedTuple):
    """What became of a file. `tally` is the receiving end's report, if that end is here."""

    messages: int
    payload_bytes: int
    effort: Effort
    intact: bool
    tally: Tally | None


class Channel(ABC):
    """A channel works for as long as a task is in `run`, which `close` ends."""

    mailbox: Mailbox | None = None

    def __init__(self, name: str, settings: TransferOptions, budget: Budget) -> None:
        self.name, self.settings, self.uid = name, settings, secrets.token_hex(8)
        self.state, self.failure = State.OPEN, ""
        self.deleted = trio.Event()
        self._share = Share(budget)
        self._alarm, self._life = Alarm(), trio.CancelScope()

    @property
    @abstractmethod
    def drops(self) -> Counter[str]: ...

    @property
    def arrived_bytes(self) -> int:
        """Payload that has reached the receiving end, with that of an unfinished message."""
        return 0 if self.mailbox is None else self.mailbox.totals.payload_bytes

    async def run(self) -> None:
        try:
            with self._life:
                await self._work()
        finally:
            self._share.hold(0)

    def close(self) -> None:
        self.deleted.set()
        self._life.cancel()
        if self.mailbox is not None:
            self.mailbox.close(self.gone)

    def gone(self) -> ExplainedError:
        return NotFoundError(f"channel '{self.name}' was deleted", name=self.name)

    async def _work(self) -> None:
        while True:
            await self._alarm.sleep_until(await self._step(trio.current_time()))

    @abstractmethod
    async def _step(self, now: float) -> float:
        """Do what is due, and return the next deadline."""


class SendingChannel(Channel):
    """A channel whose sending end is here."""

    def __init__(
        self, name: str, settings: TransferOptions, budget: Budget, source: Source
    ) -> None:
        super().__init__(name, settings, budget)
        self.source = source
        self.sent_messages = self.sent_bytes = 0
        self._at_file_start = (0, 0, 0)  # arrived bytes, sent bytes, and frames across the link
        self._turn, self._progress = trio.StrictFIFOLock(), Broadcast()
        self._sending: trio.CancelScope | None = None
        self._send_error: Callable[[], ExplainedError] = self.gone

    @property
    def drops(self) -> Counter[str]:
        return self.source.drops

    @property
    def arrived_bytes(self) -> int:
        """While a file is under way, an estimate from the frames that have left the link."""
        if self.source.is_idle:
            return self.sent_bytes if self.mailbox is None else super().arrived_bytes
        arrived, sent, frames = self._at_file_start
        across = max(self._frames_across() - frames, 0) * self.settings.codec.capacity
        return max(super().arrived_bytes, arrived + min(across, self.sent_bytes - sent))

    def _frames_across(self) -> int:
        effort = self.source.effort()
        return effort.sent - effort.resent - self.source.forward.statistics().in_flight

    def set_faults(self, faults: Faults, reverse_faults: Faults | None) -> None:
        self.settings = replace(self.settings, faults=faults, reverse_faults=reverse_faults)
        now = trio.current_time()
        self.source.forward.set_faults(faults, now)
        if self.source.reverse:
            self.source.reverse.set_faults(self.settings.faults_back, now)
        self._alarm.ring()

    async def send_file(self, batches: AsyncIterable[Sequence[bytes]]) -> Sent:
        """Send a file when it is its turn, and wait until the receiving end has it.

        If `batches` raises or the task is cancelled, the file is broken off there.
        """
        async with self._turn:
            # What is left of a file that was broken off is not on this one's account.
            await self._until_idle()
            await self.until_open()
            try:
                with trio.CancelScope() as self._sending:
                    return await self._send_file(batches)
            finally:
                self._sending = None
            raise self._send_error()

    def close(self) -> None:
        super().close()
        self._interrupt(self.gone)

    async def _send_file(self, batches: AsyncIterable[Sequence[bytes]]) -> Sent:
        effort, messages, size = self.source.effort(), self.sent_messages, self.sent_bytes
        self._at_file_start = (self.arrived_bytes, size, effort.sent - effort.resent)
        try:
            async for batch in batches:
                await self._push(batch)
        except BaseException:
            if self.sent_messages > messages and not self._is_interrupted():
                self._mark(Kind.ABORT)
            raise
        await self._stop_if_interrupted()
        self._mark(Kind.END)
        await self._until_idle()
        await self._stop_if_interrupted()
        self.failure = ""
        tally = None if self.mailbox is None else self.mailbox.last_file
        return Sent(
            self.sent_messages - messages,
            self.sent_bytes - size,
            self.source.effort().since(effort),
            self._arrived_intact(),
            tally,
        )

    async def _push(self, messages: Sequence[bytes]) -> None:
        while messages:
            await self._stop_if_interrupted()
            taken = self.source.push(messages)
            if taken:
                self.sent_messages += taken
                self.sent_bytes += sum(map(len, messages[:taken]))
                self._alarm.ring()
            if messages := messages[taken:]:
                await self._progress.wait()

    def _mark(self, kind: int) -> None:
        self.source.push([b""], kind)
        self._alarm.ring()

    async def _until_idle(self) -> None:
        while not self.source.is_idle and not self.deleted.is_set():
            await self._progress.wait()

    async def until_open(self) -> None:
        if self.deleted.is_set():
            raise self.gone()

    @abstractmethod
    def _arrived_intact(self) -> bool:
        """Whether the file that has just ended did."""

    def _is_interrupted(self) -> bool:
        return self._sending is not None and self._sending.cancel_called

    async def _stop_if_interrupted(self) -> None:
        """A task that was already woken is not cancelled, and would go on into the next stream."""
        if self._is_interrupted():
            await trio.lowlevel.checkpoint()

    def _interrupt(self, error: Callable[[], ExplainedError]) -> None:
        """End the Send in progress. The stream that it was sending on is gone."""
        if self._sending and not self._is_interrupted():
            self._send_error = error
            self._sending.cancel()
        self._progress.notify()

    def _fail(self, reason: str) -> None:
        self.failure = reason
        self._interrupt(lambda: TransferError(reason))


class LocalChannel(SendingChannel):
    mailbox: Mailbox

    def __init__(
        self, name: str, settings: TransferOptions, budget: Budget, *, buffer_bytes: int
    ) -> None:
        self._pipe = open_pipe(settings)
        super().__init__(name, settings, budget, self._pipe)
        self.mailbox = Mailbox(buffer_bytes, on_room=self._alarm.ring)

    async def _step(self, now: float) -> float:
        origin = Origin(self.settings.code, self.settings.reliable, self._pipe.forward.seed)
        try:
            if deliveries := self._pipe.step(now, self.mailbox.room_bytes):
                self.mailbox.put(deliveries, origin)
        except TransferError as error:
            self.mailbox.break_off(origin)
            self._fail(str(error))
        self._share.hold(self._pipe.held_bytes + self.mailbox.size_bytes)
        self._progress.notify()
        return self._pipe.next_deadline(now)

    def _arrived_intact(self) -> bool:
        return self.mailbox.last_file.totals.is_intact
