import functools
import json
import re
import signal
import socket
import subprocess
import sys

import pytest
import trustme

from tests.processes import stop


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
        *("--faults", "drop-at 0", "--faults", "flip 1:2 seed 9", "--reverse-faults", "none"),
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


@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGTERM, []), (signal.SIGHUP, []), (signal.SIGHUP, ["--control", "127.0.0.1:0"])],
)
def test_a_signal_ends_it_with_counters_as_json(spawn, udp, number, flags):
    # Were these tests run under nohup, the proxy would inherit that.
    start = functools.partial(spawn, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL))
    port, output = relay_once(start, udp, number, "--json", *flags)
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


WITHOUT_POSIX = """
import signal, socket, sys
import trio  # which itself needs sendmsg, except on Windows
sys.modules["resource"] = None
del signal.SIGHUP
socket.socket.sendmsg = socket.socket.recvmsg = property()
from bitmend.cli import main
sys.exit(main())
"""


def test_ctrl_c_ends_it_with_a_table_also_without_posix_names(udp, request):
    def spawn(*arguments):
        command = [sys.executable, "-c", WITHOUT_POSIX, *arguments]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        request.addfinalizer(lambda: stop(process))
        return process

    _, output = relay_once(spawn, udp, signal.SIGINT)
    assert re.search(r"^sent bytes +8 +5$", output, re.MULTILINE)
    assert "clients: 1 seen" in output


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--listen", "here", "--listen: 'here' is not HOST:PORT"),
        ("--target", "127.0.0.1:0", "needs a port other than 0"),
        ("--faults", "delay 5", "--faults: delay: '5' is not a time"),
        ("--reverse-faults", "los 1%", "--reverse-faults: 'los' is not a fault"),
        ("--reverse-faults", "drop-at 3", "forward direction only"),
        ("--idle-timeout", "0", "10ms or more"),
        ("--control", "here", "--control: 'here' is not HOST:PORT"),
        ("--token-file", "tokens", "--token-file is for --control"),
    ],
)
def test_bad_input_is_named(cli, udp, flag, value, cause):
    flags = {"--listen": "127.0.0.1:0", "--target": address_of(udp[0]), flag: value}
    result = cli("proxy", *(word for pair in flags.items() for word in pair))
    assert result.status == 2
    assert cause in result.stderr


def test_a_taken_port_is_a_failure(cli, udp):
    result = cli("proxy", "--listen", address_of(udp[0]), "--target", address_of(udp[1]))
    assert result.status == 1
    assert "already in use" in result.stderr


def test_a_taken_control_port_is_a_failure_and_nothing_is_announced(cli, udp, server):
    flags = "--listen", "127.0.0.1:0", "--target", address_of(udp[1]), "--control", server.address
    result = cli("proxy", *flags)
    assert (result.status, "listening" in result.stderr) == (1, False)
    assert "already in use" in result.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--listen", "127.0.0.1:0"], "needs both --listen"),
        (["--faults", "loss 1%", "show", "--control", "127.0.0.1:0"], "go after it"),
        (["set-faults", "loss 1%"], "--control"),
        (
            ["--listen=127.0.0.1:0", "--target=127.0.0.1:0", *["--reverse-faults", "loss 1%"] * 2],
            "--reverse-faults: loss: it is given twice",
        ),
    ],
)
def test_bad_usage_is_named(cli, words, cause):
    result = cli("proxy", *words)
    assert (result.status, cause in result.stderr) == (2, True)


def test_control_is_not_opened_to_other_machines_unchecked(cli, udp):
    flags = "--listen", "127.0.0.1:0", "--target", address_of(udp[1]), "--control", "0.0.0.0:0"
    result = cli("proxy", *flags)
    assert (result.status, "unchecked: give --token-file" in result.stderr) == (2, True)


def test_it_is_steered_from_the_command_line_with_a_token_over_tls(spawn, cli, udp, tmp_path):
    client, server = udp
    authority, ca, pem, token = trustme.CA(), *(tmp_path / name for name in ("ca", "pem", "token"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    token.write_text("s3cret")
    process = spawn(
        *("proxy", "--listen", "127.0.0.1:0", "--target", address_of(server), "--json"),
        *("--faults", "loss 100%", "--control", "127.0.0.1:0"),
        *("--tls-cert", pem, "--tls-key", pem),
        # The first guards the proxy. The others are a server's, and would fail if read.
        env={"BITMEND_TOKEN_FILE": str(token), "BITMEND_CONFIG": "absent", "BITMEND_UDP": "?"},
    )
    greeting = "".join(process.stderr.readline().decode() for _ in range(4))
    port = int(re.match(r"listening on 127\.0\.0\.1:(\d+)", greeting)[1])
    control = "--control", re.search(r"control: (\S+)", greeting)[1], "--tls-ca", ca

    refused = cli("proxy", "set-faults", "none", *control)
    assert (refused.status, "needs a bearer token" in refused.stderr) == (1, True)
    control += ("--token-file", token)
    client.sendto(b"lost", ("127.0.0.1", port))
    back = "--reverse-faults", "loss 1%", "--reverse-faults", "ber 0.5"
    changed = cli(
        "proxy", "set-faults", "flip", "1:2", "seed 3  # noted", "limit 9", *back, *control
    )
    assert "forward: flip 1:2 limit 9 seed 3\n  reverse: ber 0.5 loss 1%\n" in changed.stdout
    client.sendto(b"ping", ("127.0.0.1", port))
    assert server.recv(100) == b"Ping"
    assert re.search(r"^dropped +1 +0$", cli("proxy", "show", *control).stdout, re.MULTILINE)
    shown = cli("proxy", "show", "--json", *control).json

    process.terminate()
    at_the_end = json.loads(process.communicate(timeout=30)[0])
    assert at_the_end == {key: shown[key] for key in at_the_end}


def test_an_address_that_is_no_proxy_s_is_named(cli, server):
    assert "is a server, not a proxy's" in cli("proxy", "show", "--control", server.address).stderr
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = cli("proxy", "show", "--control", address_of(closed))
    assert (result.status, "`bitmend proxy --control`" in result.stderr) == (1, True)
