"""Test a UDP client that retries: under loss, through an outage, and after it.

Run: pytest examples/testing
"""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import pytest

from bitmend.testing import RunningProxy


def ask(address: tuple[str, int], question: bytes, *, tries: int) -> bytes:
    """The client under test."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(0.05)
        for _ in range(tries):
            udp.sendto(question, address)
            with suppress(TimeoutError):
                return udp.recv(1500)
    raise TimeoutError(f"no answer after {tries} tries")


class Shout(socketserver.DatagramRequestHandler):
    def handle(self) -> None:
        self.wfile.write(self.rfile.read().upper())


@pytest.fixture
def service() -> Iterator[Any]:
    with socketserver.UDPServer(("127.0.0.1", 0), Shout) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_address
        server.shutdown()


def test_the_client_retries(service: Any, bitmend_proxy: Callable[..., RunningProxy]) -> None:
    proxy = bitmend_proxy(service, "loss 30% seed 1")
    for word in (b"one", b"two", b"three", b"four", b"five"):
        assert ask(proxy.address, word, tries=100) == word.upper()
    assert proxy.status().forward.dropped > 0  # so the client did meet loss

    before = proxy.set_faults("loss 100%")
    with pytest.raises(TimeoutError):
        ask(proxy.address, b"anyone?", tries=3)
    assert proxy.status().forward.dropped - before.forward.dropped == 3

    proxy.set_faults("none")
    assert ask(proxy.address, b"back", tries=100) == b"BACK"
