"""What reliable delivery between two servers costs on the wire, and how it shares a path."""

from tests.benchmarks.measuring import MIB, heading, medians, require, show, speed
from tests.benchmarks.two_servers import open_route
from tests.transport.harness import data
from tests.transport.network import World

FILE_BYTES = 2_000_000
FILE = [data(MIB), data(FILE_BYTES - MIB, 1)]
TARGETS = {1e-4: 0.78, 1e-3: 0.60, 3e-3: 0.35, 1e-2: 0.18}
BOTTLENECKS = [f"rate 10mbit delay {delay} limit 40" for delay in ("0ms", "5ms", "20ms")]
_HOPELESS_BYTES = 8 * FILE_BYTES


def on_virtual_clock(faults, code="secded-72-64"):
    """The efficiency of one file, with the handshake. 0 if it is hopelessly low."""
    world = World(faults, key=None)
    sending = world.open(code=code, max_events=0)
    sending.send(FILE)
    world.run(until=lambda: sending.is_done or world.wire_bytes > _HOPELESS_BYTES)
    if sending.results != [True]:
        return 0.0
    require(world.inbox.files == [(FILE, True)], "wrong bytes came")
    return FILE_BYTES / world.wire_bytes


def smaller_share(faults, late_s):
    """Of two sessions through one link, over the 12 s after the second begins."""
    world = World(faults, key=None)
    first = world.open("first")
    first.send(FILE * 40)
    world.run(late_s)
    second = world.open("second", near=world.add_near())
    second.send(FILE * 40)
    before = first.end.progress.arrived_bytes
    world.run(12)
    sizes = first.end.progress.arrived_bytes - before, second.end.progress.arrived_bytes
    return min(sizes) / sum(sizes)


def main():
    heading("Wire efficiency of a 2 MB file, with the same bit error rate both ways")
    for ber, target in TARGETS.items():
        virtual = on_virtual_clock(f"ber {ber}")
        show(f"ber {ber:g}, virtual clock", f"{virtual:.3f}", virtual, at_least=target, unit=" ")
        with open_route(f"ber {ber}") as route:
            runs = {"udp": lambda: FILE_BYTES / route.carry(FILE).wire_bytes}
            real = medians(runs, rounds=5)["udp"]
        show(f"ber {ber:g}, real UDP", f"{real:.3f}", real / virtual, at_least=0.9)

    faults, messages = "rate 10mbit delay 50ms loss 1% ber 1e-4", FILE * 10
    heading(f"Goodput of 20 MB on {faults}")
    world = World(faults, key=None)
    world.carry(messages)
    require(world.inbox.files == [(messages, True)], "wrong bytes came")
    rates = {"virtual clock": 20e6 / world.now}
    with open_route(faults) as route:
        rates["real UDP"] = speed(20e6, lambda: route.carry(messages), lambda sent: sent.intact)()
    for name, rate in rates.items():
        show(f"goodput, {name}", f"{8 * rate / 1e6:.2f} Mbit/s", 8 * rate / 10e6, at_least=0.75)

    heading("Through a bottleneck with a queue of 40 packets, on the virtual clock")
    for faults in BOTTLENECKS:
        progress = World(faults, key=None).carry(FILE).end.progress
        resent = 100 * progress.resent / progress.sent
        show(f"{faults}: resent", "", resent, at_most=5, unit="%")
        share = 100 * min(smaller_share(faults, late_s) for late_s in (0, 1, 3))
        show("  the smaller share of two", "", share, at_least=35, unit="%")
