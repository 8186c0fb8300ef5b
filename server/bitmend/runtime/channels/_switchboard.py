"""A server's UDP socket, shared by its channels: each datagram goes to its stream's owner."""

import secrets
import time
from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from bitmend._base.datagrams import Datagrams
from bitmend.frames import Column, Kind, Verdict, read_headers
from bitmend.runtime.carriers import SockAddr, UdpSocket
from bitmend.transport import Doorman

# Takes the datagrams of one stream and their source, and returns what to send back.
Route: TypeAlias = Callable[[Datagrams, SockAddr], Datagrams]


class Switchboard:
    """`drops` counts the datagrams that belong to no channel, by cause."""

    def __init__(self, socket: UdpSocket, *, key: bytes | None) -> None:
        self.socket, self.key = socket, key
        self.server_id = secrets.token_bytes(4)
        self.doorman = Doorman(server_id=self.server_id, key=key, wall_time=time.time())
        self.routes: dict[int, Route] = {}
        self.drops: Counter[str] = Counter()

    async def run(self, on_open: Callable[[Datagrams, int], Datagrams]) -> None:
        """`on_open` is given the OPEN frames of a stream that has no owner, and the stream."""
        while True:
            for source, batch in await self.socket.receive():
                table = read_headers(batch)
                verdicts = table[:, Column.VERDICT]
                # Unreadable datagrams sort together, under negative numbers.
                streams = np.where(
                    verdicts == Verdict.OTHER_CODE, table[:, Column.STREAM], -verdicts
                )
                order = streams.argsort(kind="stable")
                for which in np.split(order, np.flatnonzero(np.diff(streams[order])) + 1):
                    stream = int(streams[which[0]])
                    if route := self.routes.get(stream):
                        reply = route(batch.take(which), source)
                    elif stream >= 0 and (table[which, Column.KIND] == Kind.OPEN).all():
                        reply = on_open(batch.take(which), stream)
                    else:
                        self.drops[Verdict.NAMES[-stream] if stream < 0 else "foreign"] += len(
                            which
                        )
                        continue
                    if len(reply):
                        await self.socket.send(reply, source)
