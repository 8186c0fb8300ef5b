"""A UDP relay with a faulty link in each direction, to put in front of any program.

Each client gets a socket of its own towards the target, so the target can tell clients apart and
its answers find their way back. All clients share the two links, as they would share a cable.
"""

import ipaddress
import itertools
import math
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import trio

from bitmend._base.datagrams import Datagrams
from bitmend._base.errors import InputError, UnavailableError
from bitmend._base.units import MIB, Address
from bitmend.link import Faults, Link, LinkStatistics, draw_seed
from bitmend.runtime.carriers import SockAddr, UdpSocket, connect_udp, open_udp, resolve_all

DEFAULT_IDLE_S = 60.0
MAX_CLIENTS = 4096
# A UDP sender cannot be held back, so each link takes this much and then the relay sheds.
MAX_HELD_BYTES = 64 * MIB
# A target's name is looked up again and again, since a restarted container may have moved.
_LOOKUP_RETRY_S, _LOOKUP_REFRESH_S = 0.5, 5.0
_FIRST_LOOKUP_WAIT_S = 2.0
_DROP_CAUSES = ("relay_full", "no_target", "client_gone", "send_error", "receive_buffer_full")


@dataclass(frozen=True, slots=True)
class ClientCounts:
    seen: int
    active: int
    expired: int  # forgotten for being idle
    evicted: int  # forgotten to make room for a new one


@dataclass(frozen=True, slots=True)
class ProxyStatistics:
    seed: int
    forward: LinkStatistics
    reverse: LinkStatistics
    clients: ClientCounts
    relay_drops: dict[str, int]  # datagrams lost outside the links, by cause
    target_refusals: int


@dataclass(slots=True)
class _Client:
    tag: int
    address: SockAddr
    active_at: float = 0.0
    upstream: UdpSocket | None = None
    # For the forward and the reverse link: the index after that of its latest datagram.
    forward_end: int = 0
    reverse_end: int = 0


class _Direction:
    """A link, and the clockwork that delivers what comes out of it."""

    def __init__(self, link: Link, deliver: Callable[[int, Datagrams], Awaitable[None]]) -> None:
        self.link = link
        self.sent = self.shed = 0
        self._deliver = deliver
        self._alarm = trio.CancelScope()

    async def carry(self, batch: Datagrams, tag: int) -> None:
        if self.link.held_bytes >= MAX_HELD_BYTES:
            self.shed += len(batch)
            return
        now = trio.current_time()
        self.link.send(batch, now, tag=tag)
        self.sent += len(batch)
        if self.link.faults.is_timed:
            self._alarm.deadline = self.link.next_deadline()
        else:
            await self._deliver_due(now)

    async def run(self) -> None:
        while True:
            with trio.CancelScope(deadline=self.link.next_deadline()) as self._alarm:
                await trio.sleep_forever()
            await self._deliver_due(trio.current_time())

    async def _deliver_due(self, now: float) -> None:
        for tag, batch in self.link.receive_tagged(now):
            await self._deliver(tag, batch)


class Proxy:
    """Made by `open_proxy`."""

    def __init__(
        self,
        listener: UdpSocket,
        nursery: trio.Nursery,
        target: Address,
        links: tuple[Link, Link],
        max_clients: int,
        notify: Callable[[str], None],
    ) -> None:
        self.address, self.seed = listener.address, links[0].seed
        self._listener, self._nursery, self._notify = listener, nursery, notify
        self._target_name = target
        self._target: tuple[int, SockAddr] | None = None
        self._forward = _Direction(links[0], self._to_target)
        self._reverse = _Direction(links[1], self._to_client)
        self._max_clients = max_clients
        self._tags = itertools.count()
        self._by_address: dict[SockAddr, _Client] = {}
        self._by_tag: OrderedDict[int, _Client] = OrderedDict()  # least recently active first
        self._counts: Counter[str] = Counter()
        self._told: set[str] = set()

    def statistics(self) -> ProxyStatistics:
        counts = self._counts + _socket_counts(self._listener)
        for client in self._by_tag.values():
            if client.upstream:
                counts += _socket_counts(client.upstream)
        counts["relay_full"] = self._forward.shed + self._reverse.shed
        return ProxyStatistics(
            self.seed,
            self._forward.link.statistics(),
            self._reverse.link.statistics(),
            ClientCounts(counts["seen"], len(self._by_tag), counts["expired"], counts["evicted"]),
            {cause: counts[cause] for cause in _DROP_CAUSES},
            counts["refusals"],
        )

    async def start(self, idle_s: float) -> None:
        looked_up = trio.Event()
        self._nursery.start_soon(self._follow_target, looked_up)
        with trio.move_on_after(_FIRST_LOOKUP_WAIT_S):
            await looked_up.wait()
        for task in (self._serve_clients, self._forward.run, self._reverse.run):
            self._nursery.start_soon(task)
        self._nursery.start_soon(self._expire_clients, idle_s)

    def hang_up(self) -> None:
        """Close the sockets towards the target. Each client's next datagram opens a new one."""
        for client in self._by_tag.values():
            self._disconnect(client)

    async def _follow_target(self, looked_up: trio.Event) -> None:
        while True:
            try:
                found = await resolve_all(self._target_name)
            except UnavailableError as error:
                if self._target is None:
                    self._tell_once(f"{error}; dropping datagrams until it is found")
            else:
                if self._target not in found:
                    if _leads_to(self.address, *found[0]):
                        raise InputError(f"the target {self._target_name} is the proxy itself")
                    if self._target or looked_up.is_set():
                        self._notify(f"{self._target_name} is now at {found[0][1][0]}")
                    self._target = found[0]
                    self.hang_up()
                if found[0][1][0] == self._target_name.host:
                    looked_up.set()
                    return
            looked_up.set()
            await trio.sleep(_LOOKUP_REFRESH_S if self._target else _LOOKUP_RETRY_S)

    async def _serve_clients(self) -> None:
        while True:
            for address, batch in await self._listener.receive():
                client = self._by_address.get(address) or self._admit(address)
                client.address = address  # equal, but it knows which local address was called
                self._touch(client)
                await self._forward.carry(batch, client.tag)
                client.forward_end = self._forward.sent

    async def _serve_target(self, client: _Client, upstream: UdpSocket) -> None:
        with suppress(trio.ClosedResourceError):
            while True:
                for _, batch in await upstream.receive():
                    await self._reverse.carry(batch, client.tag)
                    client.reverse_end = self._reverse.sent

    async def _to_target(self, tag: int, batch: Datagrams) -> None:
        if (client := self._by_tag.get(tag)) is None:
            self._counts["client_gone"] += len(batch)
        elif upstream := client.upstream or self._connect(client):
            self._touch(client)
            await upstream.send(batch)
            if upstream.last_error:
                self._tell_once(f"{self._target_name}: {upstream.last_error}; still relaying")
        else:
            self._counts["no_target"] += len(batch)

    async def _to_client(self, tag: int, batch: Datagrams) -> None:
        if (client := self._by_tag.get(tag)) is None:
            self._counts["client_gone"] += len(batch)
        else:
            self._touch(client)
            await self._listener.send(batch, client.address)

    def _admit(self, address: SockAddr) -> _Client:
        # Programs such as dig use a new port for each request, so the newcomer must win.
        if len(self._by_tag) >= self._max_clients:
            self._forget(next(iter(self._by_tag.values())), "evicted")
        client = _Client(next(self._tags), address)
        self._by_address[address] = self._by_tag[client.tag] = client
        self._counts["seen"] += 1
        return client

    def _touch(self, client: _Client) -> None:
        client.active_at = trio.current_time()
        self._by_tag.move_to_end(client.tag)

    def _connect(self, client: _Client) -> UdpSocket | None:
        if self._target:
            try:
                client.upstream = connect_udp(*self._target)
            except UnavailableError as error:
                self._tell_once(str(error))
            else:
                self._nursery.start_soon(self._serve_target, client, client.upstream)
        return client.upstream

    def _disconnect(self, client: _Client) -> None:
        if client.upstream:
            self._counts += _socket_counts(client.upstream)
            client.upstream.close()
            client.upstream = None

    def _forget(self, client: _Client, why: str) -> None:
        self._disconnect(client)
        del self._by_address[client.address], self._by_tag[client.tag]
        self._counts[why] += 1

    async def _expire_clients(self, idle_s: float) -> None:
        while True:
            await trio.sleep(idle_s / 4)
            long_ago = trio.current_time() - idle_s
            forward, reverse = self._forward.link, self._reverse.link
            for client in list(self._by_tag.values()):
                if client.active_at > long_ago:
                    break
                # A delay may be longer than the idle time.
                if (
                    client.forward_end <= forward.oldest_in_flight
                    and client.reverse_end <= reverse.oldest_in_flight
                ):
                    self._forget(client, "expired")

    def _tell_once(self, news: str) -> None:
        if news not in self._told:
            self._told.add(news)
            self._notify(news)


@asynccontextmanager
async def open_proxy(
    listen: Address,
    target: Address,
    faults: Faults,
    reverse_faults: Faults | None = None,
    *,
    idle_s: float = DEFAULT_IDLE_S,
    max_clients: int = MAX_CLIENTS,
    notify: Callable[[str], None] = lambda news: None,
) -> AsyncIterator[Proxy]:
    """Relay until the block ends. `notify` hears, once, of each kind of trouble with the target."""
    if not target.port:
        raise InputError(f"the target {target} needs a port other than 0")
    if not 0.01 <= idle_s < math.inf:
        raise InputError("the idle timeout must be 10ms or more")
    if reverse_faults is None:
        reverse_faults = faults
    elif (reverse_faults.flips or reverse_faults.drops) and reverse_faults != faults:
        raise InputError("flip and drop-at act on the forward direction only")
    seed = draw_seed() if reverse_faults.seed is None else reverse_faults.seed
    forward = Link(faults, seed=seed)
    links = forward, Link(reverse_faults, seed=forward.seed, reverse=True)
    with await open_udp(listen) as listener:
        async with trio.open_nursery() as nursery:
            proxy = Proxy(listener, nursery, target, links, max_clients, notify)
            try:
                await proxy.start(idle_s)
                yield proxy
            finally:
                nursery.cancel_scope.cancel()
                proxy.hang_up()


def _leads_to(listening: Address, family: int, target: SockAddr) -> bool:
    """Whether what is sent to the target would come back to this listener, for ever."""
    if target[1] != listening.port:
        return False
    own, host = _ip(listening.host), _ip(target[0])
    if not own.is_unspecified:
        return host == own or host.is_unspecified
    try:
        # Connecting sends nothing. The route to one of our own addresses starts from that address.
        with connect_udp(family, target) as probe:
            is_local = _ip(probe.address.host) == host or host.is_loopback or host.is_unspecified
    except UnavailableError:
        return False
    return is_local and host.version <= own.version


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(host)
    return getattr(address, "ipv4_mapped", None) or address


def _socket_counts(udp: UdpSocket) -> Counter[str]:
    counts = udp.statistics()
    return Counter(
        send_error=counts.send_errors,
        refusals=counts.refusals,
        receive_buffer_full=counts.kernel_drops or 0,
    )
