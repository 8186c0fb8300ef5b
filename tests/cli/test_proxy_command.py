import json
import re
import signal
import socket

import pytest


@pytest.fixture
def udp():
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(2)]
    for sock in sockets:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(30)
    yield sockets
    for sock in sockets:
        sock.close()


def address_of(sock):
    return "{}:{}".format(*sock.getsockname())


def relay_once(spawn, udp, stop_signal, *flags):
    """One datagram dropped, one damaged, and one answer."""
    client, server = udp
    process = spawn(
        *("proxy", "--listen", "127.0.0.1:0", "--target", address_of(server), *flags),
        *("--faults", "drop-at 0 flip 1:2 seed 9", "--reverse-faults", "none"),
    )
    ready = process.stderr.readline().decode()
    port = int(re.match(r"listening on 127\.0\.0\.1:(\d+) .* seed 9$", ready)[1])
    for datagram in (b"lost", b"ping"):
        client.sendto(datagram, ("127.0.0.1", port))
    request, source = server.recvfrom(100)
    assert request == b"Ping"
    server.sendto(b"pong!", source)
    assert client.recv(100) == b"pong!"
    process.send_signal(stop_signal)
    output, _ = process.communicate(timeout=30)
    assert process.returncode == 0
    return port, output.decode()


def test_sigterm_ends_it_with_counters_as_json(spawn, udp):
    port, output = relay_once(spawn, udp, signal.SIGTERM, "--json")
    report = json.loads(output)
    assert (report["listen"], report["seed"]) == (f"127.0.0.1:{port}", 9)
    assert {name: count for name, count in report["forward"].items() if count} == {
        "sent": 2,
        "sent_bytes": 8,
        "delivered": 1,
        "bit_flips": 1,
        "dropped": 1,
    }
    assert (report["reverse"]["delivered"], report["reverse"]["dropped"]) == (1, 0)
    assert report["clients"] == {"seen": 1, "active": 1, "expired": 0, "evicted": 0}


def test_ctrl_c_ends_it_with_a_table(spawn, udp):
    _, output = relay_once(spawn, udp, signal.SIGINT)
    assert re.search(r"^sent bytes +8 +5$", output, re.MULTILINE)
    assert "clients: 1 seen" in output


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--listen", "5353", "--listen: '5353' is not HOST:PORT"),
        ("--target", "127.0.0.1:0", "needs a port other than 0"),
        ("--faults", "delay 5", "--faults: delay: '5' is not a time"),
        ("--reverse-faults", "los 1%", "--reverse-faults: 'los' is not a fault"),
        ("--reverse-faults", "drop-at 3", "forward direction only"),
        ("--idle-timeout", "0", "10ms or more"),
    ],
)
def test_bad_input_is_named(cli, udp, flag, value, cause):
    result = cli("proxy", "--listen", "127.0.0.1:0", "--target", address_of(udp[0]), flag, value)
    assert result.status == 2
    assert cause in result.stderr


def test_a_taken_port_is_a_failure(cli, udp):
    result = cli("proxy", "--listen", address_of(udp[0]), "--target", address_of(udp[1]))
    assert result.status == 1
    assert "already in use" in result.stderr
