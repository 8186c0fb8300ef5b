"""A server's endpoint on its UDP socket and trio's clock."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import trio

from bitmend._base.log_limit import LimitedLog
from bitmend._base.units import Address
from bitmend.runtime.carriers import Outlet, UdpSocket, WayBack, WayTo
from bitmend.runtime.waiting import Alarm, drive
from bitmend.transport import MAX_SESSIONS, Budget, Carrier, Endpoint, Offer, Owner, Partner, Reason

_log = logging.getLogger("bitmend.server")


@dataclass(frozen=True, slots=True, kw_only=True)
class Peering:
    """Whom a server may dial, and with which keys. `key` is for every peer without its own."""

    addresses: Mapping[str, Address]
    key: bytes | None = field(repr=False)
    own_keys: Mapping[str, bytes] = field(repr=False)
    require_encryption: bool

    def key_for(self, peer: str) -> bytes | None:
        return self.own_keys.get(peer, self.key)

    def keys_of_callers(self) -> Mapping[str, bytes | None]:
        """A server that has any key lets in no caller without one."""
        return {**self.own_keys, "": self.key} if self.key or not self.own_keys else self.own_keys


class Peers:
    """The endpoint's `Host`. `admit` decides on each channel that another server offers."""

    def __init__(
        self,
        nursery: trio.Nursery,
        socket: UdpSocket,
        peering: Peering,
        budget: Budget,
        *,
        admit: Callable[[Offer, Partner, float], Owner | Reason],
        max_channels: int,
    ) -> None:
        self.peering, self._admit = peering, admit
        self._outlet, self._alarm = Outlet(socket), Alarm()
        self.ways = {
            name: WayTo(self._outlet, address, nursery)
            for name, address in peering.addresses.items()
        }
        self.endpoint = Endpoint(
            self,
            budget,
            keys=peering.keys_of_callers(),
            wall_clock=time.time,
            require_encryption=peering.require_encryption,
            max_sessions=max(MAX_SESSIONS, 2 * max_channels),
        )
        self._wrong_keys = LimitedLog(_log, "peer has another key")
        self._refusals = LimitedLog(_log, "peer refused: it is of release 0.1, and cannot encrypt")
        self._old_peers = LimitedLog(_log, "channel is not encrypted: its peer is of release 0.1")
        nursery.start_soon(self._listen)
        nursery.start_soon(drive, self._step, self._alarm)

    def admit(self, offer: Offer, partner: Partner, now: float) -> Owner | Reason:
        return self._admit(offer, partner, now)

    def wake(self) -> None:
        self._alarm.ring()

    def wrong_key(self, carrier: Carrier, now: float) -> None:
        self._wrong_keys.write(now, source=str(carrier))

    def met_version_1(self, channel: str, now: float, *, is_refused: bool = False) -> None:
        (self._refusals if is_refused else self._old_peers).write(now, channel=channel)

    def crashed(self, error: Exception) -> None:
        _log.error("session crashed", exc_info=error)

    async def _listen(self) -> None:
        while True:
            for source, batch in await self._outlet.socket.receive():
                self.endpoint.receive(batch, WayBack(self._outlet, source), trio.current_time())
            await self._outlet.flush()

    async def _step(self, now: float) -> float:
        deadline = self.endpoint.step(now)
        await self._outlet.flush()
        return deadline
