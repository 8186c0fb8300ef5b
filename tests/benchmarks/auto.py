"""`--code auto`: its efficiency over real UDP, beside the named codes, and its speed."""

import os
from contextlib import ExitStack
from functools import partial
from unittest import mock

from bitmend.testing import run_proxy
from tests.benchmarks.efficiency import FILE, FILE_BYTES, on_virtual_clock
from tests.benchmarks.measuring import MIB, heading, medians, show, speed
from tests.benchmarks.two_servers import open_route
from tests.transport.harness import data

TARGETS = {0: 0.95, 1e-4: 0.93, 1e-3: 0.86, 3e-3: 0.78, 1e-2: 0.65, 3e-2: 0.35, 5e-2: 0.0}
NAMED = (
    *("parity-513-512", "hamming-511-502", "hamming-127-120", "secded-72-64"),
    *("hamming-31-26", "secded-16-11", "secded-8-4"),
)
LINKS = (
    *("ber 0", "ber 1e-6", "ber 1e-5", "ber 1e-4", "ber 1e-3", "ber 1e-2"),
    *("burst 1e-4 8", "burst 1e-4 40", "burst 1e-4 100", "burst 3e-5 300", "burst 1e-5 1000"),
    *("ber gemodel 1e-4 1e-2 0.3", "ber gemodel 1e-5 1e-3 0.5"),
)
# The link, the mebibytes of a run, and the least share of the default code's goodput.
SPEEDS = (("none", 96, 1.0), ("ber 1e-3", 24, 0.5), ("ber 1e-2", 6, 0.1))


def over_udp(faults):
    """The proxy counts all that it is given, from the first HELLO on."""
    with open_route(faults, code="auto", relay=run_proxy) as route:
        route.carry(FILE)
        return FILE_BYTES / route.proxy.status().forward.sent_bytes


def goodputs(faults, mebibytes, codes):
    messages = [data(MIB)] * mebibytes
    with ExitStack() as stack:
        routes = {code: stack.enter_context(open_route(faults, code=code)) for code in codes}
        runs = {
            code: speed(mebibytes * MIB, partial(route.carry, messages), lambda sent: sent.intact)
            for code, route in routes.items()
        }
        return medians(runs, rounds=5)


def main():
    heading("auto: payload over all forward bytes, for 2 MB over real UDP, with the handshake")
    for ber, target in TARGETS.items():
        share = medians({ber: partial(over_udp, f"ber {ber}")}, rounds=3)[ber]
        show(f"ber {ber:g}", f"{share:.3f}", share, at_least=target, unit=" ")

    heading("auto beside the best named code, for 2 MB on the virtual clock")
    for faults in LINKS:
        best, code = max((on_virtual_clock(faults, code), code) for code in NAMED)
        share = on_virtual_clock(faults, "auto")
        show(f"{faults} ({code})", f"{share:.3f} / {best:.3f}", share / best, at_least=0.97)

    heading("auto beside the default code: goodput between two servers")
    for faults, mebibytes, target in SPEEDS:
        auto, default = goodputs(faults, mebibytes, ("auto", "secded-72-64")).values()
        show(
            faults, f"{auto / 1e6:.1f} / {default / 1e6:.1f} MB/s", auto / default, at_least=target
        )
    with mock.patch.dict(os.environ, BITMEND_KERNEL="numpy"):
        mbit = 8e-6 * goodputs("ber 1e-2", 1, ("auto",))["auto"]
    show("ber 1e-2 on NumPy", f"{mbit:.1f} Mbit/s", mbit, at_least=1)
