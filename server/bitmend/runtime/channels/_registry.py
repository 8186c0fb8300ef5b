"""A server's channels by name, whether an API caller created them or a peer opened them."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial

import trio

from bitmend._base.datagrams import Datagrams
from bitmend._base.errors import AlreadyExistsError, InputError, LimitError, NotFoundError
from bitmend._base.text import parse_name, quoted
from bitmend._base.units import Address
from bitmend.lab import TransferOptions
from bitmend.runtime.channels._channel import Channel, LocalChannel
from bitmend.runtime.channels._far_end import FarEnd
from bitmend.runtime.channels._near_end import NearEnd
from bitmend.runtime.channels._switchboard import Switchboard
from bitmend.transport import Budget, Caller, Refusal, Session

_log = logging.getLogger("bitmend.server")

# A live sender polls every second. One that misses two is taken to have restarted.
_SENDER_GONE_S = 2.5


class Registry:
    """`check_room` raises LimitError if the server may not have that many channels."""

    def __init__(
        self,
        nursery: trio.Nursery,
        *,
        budget: Budget,
        buffer_bytes: int,
        check_room: Callable[[int], None],
        on_removed: Callable[[Channel], None],
        board: Switchboard | None = None,
        peers: Mapping[str, Address],
    ) -> None:
        self.channels: dict[str, Channel] = {}
        self._nursery, self._budget, self._buffer_bytes = nursery, budget, buffer_bytes
        self._check_room, self._on_removed = check_room, on_removed
        self._board, self._peers = board, peers
        if board:
            nursery.start_soon(board.run, partial(self._answer, board))

    def get(self, name: str) -> Channel:
        name = parse_name(name, kind="channel")
        if name not in self.channels:
            raise NotFoundError(f"there is no channel named '{name}'", name=name)
        return self.channels[name]

    async def create(self, name: str, settings: TransferOptions, *, peer: str) -> Channel:
        name = parse_name(name, kind="channel")
        channel = self._build(name, settings, peer.strip().lower())
        if old := self.channels.get(name):
            if not (isinstance(old, NearEnd) and old.failure):
                raise AlreadyExistsError(f"there is a channel named '{name}' already", name=name)
            self._remove(old)
        self._add(channel)
        if isinstance(channel, NearEnd):
            try:
                await channel.until_open()
            except BaseException:
                self._remove(channel)
                raise
        return channel

    async def delete(self, name: str) -> None:
        channel = self.get(name)
        self._remove(channel)
        if isinstance(channel, NearEnd):
            await channel.say_goodbye()

    def _build(self, name: str, settings: TransferOptions, peer: str) -> Channel:
        if not peer:
            return LocalChannel(name, settings, self._budget, buffer_bytes=self._buffer_bytes)
        if peer not in self._peers or not self._board:
            raise InputError(
                f"this server has no peer named {quoted(peer)}; its operator names them with "
                f"`serve --peer NAME=HOST:PORT`, and has named {', '.join(self._peers) or 'none'}"
            )
        address = self._peers[peer]
        return NearEnd(name, settings, self._budget, self._board, peer=peer, address=address)

    def _add(self, channel: Channel) -> None:
        self._check_room(len(self.channels) + 1)
        self.channels[channel.name] = channel
        self._nursery.start_soon(self._run, channel)
        _log.info("channel created", extra={"channel": channel.name})

    async def _run(self, channel: Channel) -> None:
        try:
            await channel.run()
        except Exception:
            # A bug in one channel must not take the others, and their messages, with it.
            _log.exception("channel crashed", extra={"channel": channel.name})
            self._remove(channel)

    def _remove(self, channel: Channel) -> None:
        if self.channels.get(channel.name) is channel:
            del self.channels[channel.name]
            channel.close()
            self._on_removed(channel)
            _log.info("channel deleted", extra={"channel": channel.name})

    def _answer(self, board: Switchboard, batch: Datagrams, stream: int) -> Datagrams:
        answers = []
        for caller in board.doorman.read(batch, stream, time.time(), board.drops):
            try:
                verdict = Refusal.CLOSED if caller.is_dismissed else self._admit(board, caller)
            except InputError:
                verdict = Refusal.UNSUPPORTED
            except LimitError:
                verdict = Refusal.FULL
            if verdict:
                answers.append(board.doorman.answer(caller, verdict))
        return Datagrams.join(answers)

    def _admit(self, board: Switchboard, caller: Caller) -> Session | Refusal | None:
        """None leaves the caller without an answer for now."""
        name, terms = caller.offer()
        settings = TransferOptions.under(terms)
        channel = self.channels.get(name) or FarEnd(
            name,
            settings,
            self._budget,
            board,
            buffer_bytes=self._buffer_bytes,
            on_finished=self._remove,
        )
        if not isinstance(channel, FarEnd):
            return Refusal.NAME_TAKEN
        if channel.session and (holder := channel.caller):
            if holder.ids == caller.ids:
                return channel.session
            if holder.server_id == caller.server_id:
                if caller.stamp < holder.stamp:
                    return None  # a straggler from a call that its own server has replaced
            elif trio.current_time() - channel.heard_at < _SENDER_GONE_S:
                waited_s = caller.last_heard - caller.first_heard
                return Refusal.NAME_TAKEN if waited_s > _SENDER_GONE_S + 1 else None
        is_new = name not in self.channels
        self._check_room(len(self.channels) + is_new)
        channel.attach(caller, settings, board.doorman.new_session(caller))
        if is_new:
            self._add(channel)
        return channel.session
