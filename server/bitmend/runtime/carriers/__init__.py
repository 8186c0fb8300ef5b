"""What moves datagrams between machines."""

from bitmend.runtime.carriers._udp import (
    SockAddr,
    UdpSocket,
    connect_udp,
    open_udp,
    resolve,
    resolve_all,
)

__all__ = ["SockAddr", "UdpSocket", "connect_udp", "open_udp", "resolve", "resolve_all"]
