"""Reliable goodput through the same relay, beside kcptun."""

import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from tests.benchmarks.measuring import MIB, heading, medians, require, require_program, show, speed
from tests.benchmarks.two_servers import open_route
from tests.channels import ProxyProcess
from tests.processes import free_port, stop, wait_until
from tests.transport.harness import data

BLOCK = data(MIB)
RUN_S = 3.0
NO_FEC = ("--datashard", "0", "--parityshard", "0")
CLEAN = {"FEC off": NO_FEC}
NOISY = {"defaults": (), **{f"MTU {mtu}": ("--mtu", str(mtu)) for mtu in (400, 200)}}
# Its default window of 128 packets is what holds it back, so a tuned run is shown as well.
TUNED = (
    *("--mode", "fast3", "--sndwnd", "2048", "--rcvwnd", "2048", "--acknodelay"),
    *("--crypt", "none", "--nocomp"),
)
# The link, the mebibytes that bitmend sends in a run, kcptun's settings, and the target.
CASES = [("none", 128, CLEAN, 1), ("ber 1e-4", 128, NOISY, 4), ("ber 1e-3", 64, NOISY, 20)]


@contextmanager
def open_tunnel(faults, flags):
    """Gives a socket that writes into kcptun, and the one where its bytes come out."""
    with ExitStack() as stack:

        def start(*command):
            process = subprocess.Popen([*command, *flags], stderr=subprocess.DEVNULL)
            stack.callback(stop, process)

        def connect():
            with suppress(ConnectionRefusedError):
                return socket.create_connection(("127.0.0.1", entry_port))

        sink = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server, entry_port = f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}", free_port()
        proxy = stack.enter_context(ProxyProcess(server, faults))
        start("kcptun-server", "-l", server, "-t", f"127.0.0.1:{sink.getsockname()[1]}")
        start("kcptun-client", "-l", f"127.0.0.1:{entry_port}", "-r", proxy.address)
        time.sleep(0.3)  # for the server to listen, which nothing signals
        yield stack.enter_context(wait_until(connect)), sink


def kcptun_goodput(faults, flags):
    """Bytes per second in the seconds after its connection is through. 0 if it never is."""

    def feed(entry):
        with suppress(OSError):
            for _ in range(4096):
                entry.sendall(BLOCK)

    with ThreadPoolExecutor() as pool, open_tunnel(faults, flags) as (entry, sink):
        pool.submit(feed, entry)
        sink.settimeout(RUN_S)
        received, twice = 0, BLOCK * 2
        with suppress(TimeoutError), sink.accept()[0] as out:
            end = time.perf_counter() + RUN_S
            while (left_s := end - time.perf_counter()) > 0:
                out.settimeout(left_s)
                chunk = out.recv(MIB)
                require(twice.startswith(chunk, received % MIB), "kcptun gave wrong bytes")
                received += len(chunk)
        with suppress(OSError):
            entry.shutdown(socket.SHUT_RDWR)
    return received / RUN_S


def main():
    require_program("kcptun-server", "kcptun")
    for faults, mebibytes, variants, target in CASES:
        heading(f"Reliable goodput through the proxy, faults: {faults}")
        with open_route(faults) as plain, open_route(faults, key=True) as keyed:
            ours = {
                name: speed(mebibytes * MIB, partial(route.carry, [BLOCK] * mebibytes), bool)
                for name, route in (("bitmend", plain), ("bitmend with a key", keyed))
            }
            theirs, tuned = (
                {
                    f"kcptun, {name}{suffix}": partial(kcptun_goodput, faults, (*flags, *extra))
                    for name, flags in variants.items()
                }
                for suffix, extra in (("", ()), (", tuned", TUNED))
            )
            rates = medians(theirs | tuned | ours, rounds=3)
        for name in theirs | tuned:
            show(name, f"{rates[name] / 1e6:.3f} MB/s")
        best, best_tuned = (max(rates[name] for name in group) for group in (theirs, tuned))
        require(best and best_tuned, "kcptun delivered nothing, so there is no ratio")
        for name in ours:
            least = target if name == "bitmend" else None
            show(name, f"{rates[name] / 1e6:.1f} MB/s", rates[name] / best, at_least=least)
        show("bitmend, against the best tuned", "", rates["bitmend"] / best_tuned)
