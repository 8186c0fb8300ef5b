"""Ends of a transfer joined to the faulty link."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bitmend._base.datagrams import Datagrams, Ints
from bitmend._base.errors import TransferError
from bitmend.frames import Kind
from bitmend.lab._options import TransferOptions
from bitmend.link import FATES, Link
from bitmend.transport._limits import batch_frames, window_frames
from bitmend.transport._report import Delivery, Effort
from bitmend.transport.v1._outbox import Outbox
from bitmend.transport.v1._reassembler import Reassembler
from bitmend.transport.v1._receiver import Receiver
from bitmend.transport.v1._sender import Sender

UNBOUNDED = 1 << 60


class Source(Protocol):
    """The sending end, with the link that it sends into."""

    forward: Link
    reverse: Link | None

    @property
    def is_idle(self) -> bool:
        """Whether the far end has all that was pushed, or all of it that it will ever get."""

    @property
    def drops(self) -> Counter[str]:
        """Datagrams that arrived and were of no use, by cause."""

    @property
    def held_bytes(self) -> int:
        """About how much memory it holds."""

    def push(self, messages: Sequence[bytes], kind: int = Kind.DATA) -> int:
        """Take as many messages from the front as there is room for, and say how many."""

    def effort(self) -> Effort:
        """All that has been sent so far."""

    def next_deadline(self, now: float) -> float:
        """When to step again, if nothing else happens first."""


class Pipe(Source, Protocol):
    """Both ends in one process."""

    def step(self, now: float, room_bytes: int = UNBOUNDED) -> list[Delivery]:
        """Do what is due, as far as a consumer with that much room allows."""


def open_pipe(settings: TransferOptions, *, first: int = 0) -> Pipe:
    return (
        ReliablePipe(settings, first=first) if settings.reliable else OnePassPipe(settings, first)
    )


def _effort(link: Link, sent: int, resent: int) -> Effort:
    counts = link.statistics()
    return Effort(sent, resent, counts.sent_bytes, *(getattr(counts, fate) for fate in FATES))


def _transit_s(link: Link, size_bytes: int) -> float:
    return link.faults.max_delay_s + link.faults.line_time_s(size_bytes)


class OnePassPipe:
    """Best effort with no traffic back. The link itself knows when a frame can no longer come."""

    def __init__(self, settings: TransferOptions, first: int) -> None:
        self.forward = settings.forward_link()
        self.reverse: Link | None = None
        self._mtu, self._first = settings.mtu, first
        self._outbox = Outbox(settings.codec, stream=1, first=first)
        self._reassembler = Reassembler(
            settings.codec, stream=1, max_events=settings.max_events, combine=False, first=first
        )
        self._limit = first + 1

    @property
    def is_idle(self) -> bool:
        return not len(self._outbox)

    @property
    def drops(self) -> Counter[str]:
        return self._reassembler.drops

    @property
    def held_bytes(self) -> int:
        return self._outbox.held_bytes + self.forward.held_bytes + self._reassembler.held_bytes

    def push(self, messages: Sequence[bytes], kind: int = Kind.DATA) -> int:
        return self._outbox.push(messages, backlog=window_frames(self._mtu) // 8, kind=kind)

    def effort(self) -> Effort:
        return _effort(self.forward, self._outbox.unsent - self._first, 0)

    def step(self, now: float, room_bytes: int = UNBOUNDED) -> list[Delivery]:
        outbox, link, reassembler = self._outbox, self.forward, self._reassembler
        self._limit = reassembler.limit(room_bytes)
        most = batch_frames(self._mtu, link.faults.work_per_bit)
        end = min(outbox.end, self._limit, outbox.unsent + most)
        if end > outbox.unsent and (link_room := link.room_bytes(now)):
            sequences = outbox.fitting(np.arange(outbox.unsent, end), link_room)
            outbox.unsent += len(sequences)
            batch = outbox.encode(sequences)
            reassembler.charge(sequences, batch.lengths, link.send(batch, now))
        arrived = link.receive(now)
        if len(arrived):
            reassembler.receive(arrived, outbox.unsent)
        deliveries = reassembler.slots.deliveries()
        missing, gone = reassembler.slots.missing, self._first + link.oldest_in_flight
        if gone > missing:
            reassembler.settle(outbox.rows(missing, gone))
            deliveries += reassembler.slots.deliveries()
        if reassembler.slots.missing > outbox.start:
            outbox.release(reassembler.slots.missing)
            self._limit = reassembler.limit(room_bytes - sum(d.cost_bytes for d in deliveries))
        return deliveries

    def next_deadline(self, now: float) -> float:
        if self._outbox.unsent < min(self._outbox.end, self._limit) and self.forward.room_bytes(
            now
        ):
            return now
        return self.forward.next_deadline()


class Uplink:
    """A sender behind a link in each direction. The links outlive a `restart`."""

    def __init__(self, settings: TransferOptions, sender: Sender) -> None:
        self.forward = settings.forward_link()
        self._reverse = settings.reverse_link(self.forward.seed)
        self.reverse: Link | None = self._reverse
        self.sender, self._mtu = sender, settings.mtu

    def restart(self, sender: Sender) -> None:
        """Go on with a new stream. What the old one had not delivered is given up."""
        old, self.sender = self.sender, sender
        sender.sent, sender.resent, sender.skipped = old.sent, old.resent, old.skipped
        sender.drops = old.drops

    @property
    def is_idle(self) -> bool:
        return self.sender.is_idle

    @property
    def drops(self) -> Counter[str]:
        return self.sender.drops

    @property
    def held_bytes(self) -> int:
        return self.sender.held_bytes + self.forward.held_bytes

    def push(self, messages: Sequence[bytes], kind: int = Kind.DATA) -> int:
        return self.sender.push(messages, kind)

    def effort(self) -> Effort:
        return _effort(self.forward, self.sender.sent, self.sender.resent)

    def transmit(self, now: float) -> list[tuple[Ints | None, Ints, Ints]]:
        """Send into the forward link. Returns the sequences, sizes and fates of each burst."""
        link = self.forward
        most = batch_frames(self._mtu, link.faults.work_per_bit)
        self.sender.transit_s = _transit_s(link, 4 * self._mtu) + _transit_s(self._reverse, 256)
        bursts = self.sender.transmit(now, room_bytes=link.room_bytes(now), max_frames=most)
        return [(sequences, batch.lengths, link.send(batch, now)) for batch, sequences in bursts]

    def listen(self, replies: Datagrams, now: float) -> None:
        """Pass replies, if any, through the reverse link, and give the sender what comes out."""
        if len(replies):
            self._reverse.send(replies, now)
        arrived = self._reverse.receive(now)
        if len(arrived):
            self.sender.receive(arrived, now)

    def next_deadline(self, now: float) -> float:
        sender = self.sender.next_deadline(link_has_room=self.forward.room_bytes(now) > 0)
        return max(now, min(sender, self.forward.next_deadline(), self._reverse.next_deadline()))


class ReliablePipe(Uplink):
    """After giving up it starts afresh, on a stream that frames still in the link do not match."""

    def __init__(self, settings: TransferOptions, *, first: int = 0) -> None:
        self._settings, self._stream = settings, 1
        super().__init__(settings, Sender(settings, stream=1, first=first))
        self.receiver = Receiver(settings, stream=1, first=first)

    @property
    def drops(self) -> Counter[str]:
        return self.sender.drops + self.receiver.drops

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + self.receiver.reassembler.held_bytes

    def step(self, now: float, room_bytes: int = UNBOUNDED) -> list[Delivery]:
        try:
            bursts = self.transmit(now)
        except TransferError:
            self._start_afresh()
            raise
        for burst in bursts:
            self.receiver.reassembler.charge(*burst)
        deliveries, replies = self.receiver.step(self.forward.receive(now), room_bytes)
        self.listen(replies, now)
        return deliveries

    def _start_afresh(self) -> None:
        self._stream += 1
        self.sender.drops.update(self.receiver.drops)
        self.restart(Sender(self._settings, stream=self._stream))
        self.receiver = Receiver(self._settings, stream=self._stream)
