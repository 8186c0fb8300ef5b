"""`bitmend proxy` between two programs that know nothing of it: dig and dnsmasq, on loopback."""

import json
import re
import socket
import subprocess
from contextlib import ExitStack

import pytest

from tests.processes import free_port, stop, wait_until

NAME, ANSWER = "mend.test", "127.1.2.3"


def dig(port, *options, name=NAME):
    command = ["dig", "-r", "@127.0.0.1", "-p", str(port), name, "+short", "+notcp", "+noedns"]
    return subprocess.Popen([*command, *options], stdout=subprocess.PIPE, text=True)


def answer_of(process):
    """The last line that dig printed, or None if it gave up."""
    output, _ = process.communicate(timeout=60)
    return None if process.returncode or not output else output.splitlines()[-1]


@pytest.fixture
def start_dns(need):
    need("dnsmasq")
    need("dig")
    with ExitStack() as stack:

        def start(port):
            # With no upstream servers and no configuration, it answers for our name alone.
            process = subprocess.Popen(
                [
                    *("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv"),
                    *("--no-hosts", "--bind-interfaces", "--listen-address=127.0.0.1"),
                    *(f"--port={port}", f"--address=/{NAME}/{ANSWER}"),
                ],
                stderr=subprocess.DEVNULL,
            )
            stack.callback(stop, process)
            wait_until(lambda: answer_of(dig(port, "+tries=1", "+timeout=1")) == ANSWER)
            return process

        yield start


@pytest.fixture
def dns_port(start_dns):
    start_dns(port := free_port(socket.SOCK_DGRAM))
    return port


class ProxyProcess:
    def __init__(self, spawn, target_port, *flags):
        target = f"127.0.0.1:{target_port}"
        self.process = spawn("proxy", "--listen=127.0.0.1:0", "--target", target, "--json", *flags)
        self.port = int(re.search(rb"listening on \S+:(\d+)", self.process.stderr.readline())[1])

    def counters(self):
        self.process.terminate()
        return json.loads(self.process.communicate(timeout=30)[0])


def test_many_lookups_at_once_cross_a_slow_and_jittery_link(spawn, dns_port):
    proxy = ProxyProcess(spawn, dns_port, "--faults", "delay 50ms 20ms")
    lookups = [dig(proxy.port, "+timeout=20", name=f"host{n}.{NAME}") for n in range(20)]
    assert [answer_of(lookup) for lookup in lookups] == [ANSWER] * 20
    counters = proxy.counters()
    assert counters["forward"]["delivered"] == counters["reverse"]["delivered"] == 20


def test_dig_retries_through_a_lost_query(spawn, dns_port):
    proxy = ProxyProcess(spawn, dns_port, "--faults", "drop-at 0")
    assert answer_of(dig(proxy.port, "+tries=5", "+timeout=1")) == ANSWER
    assert proxy.counters()["forward"]["dropped"] == 1


def test_one_flipped_bit_makes_it_another_question(spawn, dns_port):
    # The name begins at byte 13, and its last bit makes the m an l.
    proxy = ProxyProcess(spawn, dns_port, "--faults", f"flip 0:{13 * 8 + 7}")
    lookup = dig(proxy.port, "+tries=1", "+timeout=2")
    assert "mismatch: got lend.test" in lookup.communicate(timeout=60)[0]


def test_each_direction_has_its_own_faults(spawn, dns_port):
    proxy = ProxyProcess(spawn, dns_port, "--reverse-faults", "loss 100%")
    assert answer_of(dig(proxy.port, "+tries=1", "+timeout=2")) is None
    counters = proxy.counters()
    assert counters["forward"]["delivered"] == counters["reverse"]["dropped"] == 1


def test_the_server_may_start_late_and_restart(spawn, start_dns):
    port = free_port(socket.SOCK_DGRAM)
    proxy = ProxyProcess(spawn, port)
    for _ in range(2):
        assert answer_of(dig(proxy.port, "+tries=1", "+timeout=1")) is None
        server = start_dns(port)
        assert answer_of(dig(proxy.port)) == ANSWER
        stop(server)
    assert proxy.counters()["target_refusals"] == 2
