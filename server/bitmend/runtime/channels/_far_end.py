"""The receiving end of a channel that another server opened."""

import math
import time
from collections import Counter
from collections.abc import Callable

import trio

from bitmend._base.datagrams import NO_DATAGRAMS, Datagrams
from bitmend._base.errors import TransferError
from bitmend.lab import TransferOptions
from bitmend.runtime.carriers import SockAddr
from bitmend.runtime.channels._channel import Channel, State
from bitmend.runtime.channels._store import Mailbox, Origin
from bitmend.runtime.channels._switchboard import Switchboard
from bitmend.transport import Budget, Caller, Receiver, Session


class FarEnd(Channel):
    """Sessions come and go, and the messages that they brought stay."""

    mailbox: Mailbox

    def __init__(
        self,
        name: str,
        settings: TransferOptions,
        budget: Budget,
        board: Switchboard,
        *,
        buffer_bytes: int,
        on_finished: Callable[["FarEnd"], None],
    ) -> None:
        super().__init__(name, settings, budget)
        self.mailbox = Mailbox(buffer_bytes, on_room=self._alarm.ring)
        self.caller: Caller | None = None
        self.session: Session | None = None
        self.heard_at = -math.inf
        self._board, self._on_finished = board, on_finished
        self._receiver: Receiver | None = None
        self._sender_address: SockAddr | None = None
        self._drops: Counter[str] = Counter()

    @property
    def drops(self) -> Counter[str]:
        return self._drops + self._receiver.drops if self._receiver else self._drops

    def attach(self, caller: Caller, settings: TransferOptions, session: Session) -> None:
        receiver = Receiver(settings, stream=session.stream, key=session.key)
        self._detach(State.OPEN, "")
        if self.caller and self.caller.ids != caller.ids:
            self._board.doorman.dismiss(self.caller, time.time())
        self.caller, self.settings, self.session = caller, settings, session
        self._receiver, self.heard_at = receiver, trio.current_time()
        self._board.routes[session.stream] = self._hear

    def close(self) -> None:
        self._detach(State.CLOSED, "")
        super().close()

    def _detach(self, state: State, failure: str) -> None:
        if self.session:
            self._board.routes.pop(self.session.stream, None)
        self.mailbox.break_off(self._origin())
        self._drops = self.drops
        self.session = self._receiver = self._sender_address = None
        self.state, self.failure = state, failure
        if self.caller and state is State.CLOSED:
            self._board.doorman.dismiss(self.caller, time.time())
        self._alarm.ring()

    def _origin(self) -> Origin:
        return Origin(self.settings.code, self.settings.reliable, None)

    def _hear(self, batch: Datagrams, source: SockAddr) -> Datagrams:
        receiver = self._receiver
        assert receiver
        poll = receiver.poll
        reply = self._advance(receiver, batch)
        if receiver.poll > poll:
            # Only a fresh poll moves the address, so a replay cannot divert the answers.
            self._sender_address, self.heard_at = source, trio.current_time()
        if receiver.is_closed:
            self._detach(State.CLOSED, "")
        return reply

    def _advance(self, receiver: Receiver, batch: Datagrams) -> Datagrams:
        try:
            deliveries, reply = receiver.step(
                batch, min(self.mailbox.room_bytes, self._share.budget.free_bytes)
            )
        except TransferError as error:
            self._detach(State.CONNECTING, str(error))
            return NO_DATAGRAMS
        if deliveries:
            self.mailbox.put(deliveries, self._origin())
        self._share.hold(self.mailbox.size_bytes + receiver.reassembler.held_bytes)
        return reply

    async def _step(self, now: float) -> float:
        # A sender that outlasts this finds out from the new session that its next OPEN gets.
        silence_s = self.settings.give_up_s + 1
        if self._receiver and now >= self.heard_at + silence_s:
            self._detach(State.CONNECTING, f"the sender was silent for {silence_s:g} s")
        if not self._receiver:
            self._share.hold(self.mailbox.size_bytes)
            if self.state is State.CLOSED and not len(self.mailbox):
                self._on_finished(self)
            return math.inf
        update = self._advance(self._receiver, NO_DATAGRAMS)
        if len(update) and self._sender_address:
            await self._board.socket.send(update, self._sender_address)
        return self.heard_at + silence_s
