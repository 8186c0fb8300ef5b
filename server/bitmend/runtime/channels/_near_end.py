"""The sending end of a channel whose receiving end is on a peer."""

import math
import time
from collections.abc import AsyncIterable, Sequence

import trio

from bitmend._base.datagrams import NO_DATAGRAMS, Datagrams
from bitmend._base.errors import (
    AlreadyExistsError,
    ExplainedError,
    InputError,
    LimitError,
    StateError,
    TransferError,
    UnavailableError,
)
from bitmend._base.units import MIB, Address
from bitmend.lab import TransferOptions, Uplink
from bitmend.runtime.carriers import SockAddr, resolve
from bitmend.runtime.channels._channel import SendingChannel, Sent, State
from bitmend.runtime.channels._switchboard import Switchboard
from bitmend.runtime.waiting import Alarm
from bitmend.transport import MAX_CLOCK_SKEW_S, Budget, Dialer, Refusal, Sender, Session

# After this much silence the far end may have restarted, and only an OPEN draws an answer then.
_SUSPECT_S = 1.5
_FIRST_DIAL_GAP_S, _LONGEST_DIAL_GAP_S = 0.05, 0.5
_MAX_REPLIES_BYTES = 4 * MIB

_REFUSALS: dict[Refusal, tuple[type[ExplainedError], str]] = {
    Refusal.NAME_TAKEN: (AlreadyExistsError, "has another channel of that name"),
    Refusal.FULL: (LimitError, "is at its limit of channels (max_channels)"),
    Refusal.CLOSED: (StateError, "has deleted the channel, or given it to another sender"),
    Refusal.UNSUPPORTED: (InputError, "does not support the channel's settings"),
}


class NearEnd(SendingChannel):
    """It dials until the peer accepts, and again whenever the link fails."""

    def __init__(
        self,
        name: str,
        settings: TransferOptions,
        budget: Budget,
        board: Switchboard,
        *,
        peer: str,
        address: Address,
    ) -> None:
        self._dialer = Dialer(name, settings, server_id=board.server_id, key=board.key)
        self._uplink = Uplink(settings, Sender(settings, stream=0))
        super().__init__(name, settings, budget, self._uplink)
        self.peer, self.state = peer, State.CONNECTING
        self._board, self._address = board, address
        self._session: Session | None = None
        self._sockaddr: SockAddr | None = None
        self._refusal: Refusal | None = None
        self._unreachable = ""
        self._answered_at, self._skipped = -math.inf, 0
        self._dial_alarm = Alarm()

    async def until_open(self) -> None:
        """Wait for the peer to accept the channel, for a while."""
        patience_s = max(self.settings.give_up_s / 2, 5.0)
        with trio.move_on_after(patience_s):
            while self.state is State.CONNECTING and not self.deleted.is_set():
                await self._progress.wait()
        await super().until_open()
        if self._refusal:
            raise self._refused(self._refusal)
        if self.state is not State.OPEN:
            hint = "it is down, or it has a key and this server has none"
            if self._board.key:
                hint = (
                    "it is down, its key differs, "
                    f"or its clock is more than {MAX_CLOCK_SKEW_S:g} s off"
                )
            raise UnavailableError(
                f"peer '{self.peer}' ({self._address}) did not answer in {patience_s:g} s: "
                + (self._unreachable or hint),
                peer=self.peer,
            )

    async def say_goodbye(self) -> None:
        if self._session and self._sockaddr:
            await self._board.socket.send(self._uplink.sender.close_frames(), self._sockaddr)

    async def _work(self) -> None:
        self._board.routes[self._dialer.stream] = self._hear_answer
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._dial)
                await super()._work()
        finally:
            self._board.routes.pop(self._dialer.stream, None)
            if self._session:
                self._board.routes.pop(self._session.stream, None)

    async def _step(self, now: float) -> float:
        self._uplink.listen(NO_DATAGRAMS, now)
        try:
            self._uplink.transmit(now)
        except TransferError as error:
            self._fail(f"peer '{self.peer}': {error}")
            self._use(None)
            self._redial()
        self._progress.notify()
        due = self._uplink.forward.receive(now)
        if len(due) and self._sockaddr:
            await self._board.socket.send(due, self._sockaddr)
        self._share.hold(self._uplink.held_bytes)
        return self._uplink.next_deadline(trio.current_time())

    async def _dial(self) -> None:
        """The handshake does not cross the channel's own faults, which may well be `loss 100%`."""
        gap_s = _FIRST_DIAL_GAP_S
        while not self._refusal:
            sender = self._uplink.sender
            heard_at = max(self._answered_at, sender.heard_at)
            suspect_at = heard_at + max(_SUSPECT_S, 2 * sender.round_trip.timeout_s)
            if self._session and trio.current_time() < suspect_at:
                gap_s = _FIRST_DIAL_GAP_S
                await self._dial_alarm.sleep_until(suspect_at)
                continue
            try:
                # Each time, because a peer that restarts in a container may have a new address.
                _, self._sockaddr = await resolve(self._address, family=self._board.socket.family)
                self._unreachable = ""
            except UnavailableError as error:
                self._unreachable = str(error)
            if self._sockaddr:
                await self._board.socket.send(self._dialer.open_frames(time.time()), self._sockaddr)
            await self._dial_alarm.sleep_until(trio.current_time() + gap_s)
            gap_s = min(1.2 * gap_s, _LONGEST_DIAL_GAP_S)

    def _redial(self) -> None:
        """Make a new call, so that the far end too gives up the old session."""
        board = self._board
        board.routes.pop(self._dialer.stream, None)
        self._dialer = Dialer(self.name, self.settings, server_id=board.server_id, key=board.key)
        board.routes[self._dialer.stream] = self._hear_answer
        self._dial_alarm.ring()

    def _hear_answer(self, batch: Datagrams, _: SockAddr) -> Datagrams:
        answer = self._dialer.read(batch, self.drops)
        if answer is None or self._refusal:
            return NO_DATAGRAMS
        self._answered_at = trio.current_time()
        if isinstance(answer, Refusal):
            self._refusal = answer
            self._fail(str(self._refused(answer)))
            self._use(None)
        elif answer != self._session:
            if self._session:
                self._fail(
                    f"peer '{self.peer}' restarted or gave up, and has lost the file in progress; "
                    "the channel is open again"
                )
            self._use(answer)
        return NO_DATAGRAMS

    def _hear_status(self, batch: Datagrams, _: SockAddr) -> Datagrams:
        assert self._uplink.reverse
        if self._uplink.reverse.held_bytes < _MAX_REPLIES_BYTES:
            self._uplink.listen(batch, trio.current_time())
            self._alarm.ring()
        else:
            self.drops["flood"] += len(batch)
        return NO_DATAGRAMS

    def _use(self, session: Session | None) -> None:
        if self._session:
            self._board.routes.pop(self._session.stream, None)
        self._session = session
        if session:
            self._board.routes[session.stream] = self._hear_status
            sender = Sender(self.settings, stream=session.stream, key=session.key, keep_alive=True)
            self.state = State.OPEN
        else:
            sender = Sender(self.settings, stream=0)
            self.state = State.CLOSED if self._refusal else State.CONNECTING
        self._uplink.restart(sender)
        self._alarm.ring()
        self._progress.notify()

    def _refused(self, refusal: Refusal) -> ExplainedError:
        kind, reason = _REFUSALS[refusal]
        return kind(f"peer '{self.peer}' {reason}", peer=self.peer)

    async def _send_file(self, batches: AsyncIterable[Sequence[bytes]]) -> Sent:
        self._skipped = self._uplink.sender.skipped
        return await super()._send_file(batches)

    def _arrived_intact(self) -> bool:
        return self._uplink.sender.skipped == self._skipped
