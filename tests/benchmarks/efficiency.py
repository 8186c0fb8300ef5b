"""What reliable delivery costs on the wire, on the virtual clock and over real UDP."""

import statistics

from bitmend.lab import Simulation
from tests.benchmarks.measuring import MIB, heading, medians, require, show, speed
from tests.benchmarks.two_servers import open_route
from tests.transport.harness import carry_reliably, data, settings

FILE = [data(MIB), data(2_000_000 - MIB, 1)]
TARGETS = {1e-4: 0.78, 1e-3: 0.60, 3e-3: 0.35, 1e-2: 0.18}


def main():
    heading("Wire efficiency of a 2 MB file, with the same bit error rate both ways")
    for ber, target in TARGETS.items():
        runs = [carry_reliably(FILE, f"ber {ber} seed {seed}") for seed in range(5)]
        virtual = statistics.median(run.payload_bytes / run.effort.wire_bytes for run in runs)
        show(f"ber {ber:g}, virtual clock", f"{virtual:.3f}", virtual, at_least=target, unit=" ")
        with open_route(f"ber {ber}") as carry:
            real = medians({"udp": lambda: 2_000_000 / carry(FILE).wire_bytes}, rounds=5)["udp"]
        show(f"ber {ber:g}, real UDP", f"{real:.3f}", real / virtual, at_least=0.9)

    faults, messages = "rate 10mbit delay 50ms loss 1% ber 1e-4", FILE * 10
    heading(f"Goodput of 20 MB on {faults}")
    simulation = Simulation(settings(faults, reliable=True))
    require([each.payload for each in simulation.run(messages)] == messages, "wrong bytes came")
    rates = {"virtual clock": 20e6 / simulation.now}
    with open_route(faults) as carry:
        rates["real UDP"] = speed(20e6, lambda: carry(messages), lambda sent: sent.intact)()
    for name, rate in rates.items():
        show(f"goodput, {name}", f"{8 * rate / 1e6:.2f} Mbit/s", 8 * rate / 10e6, at_least=0.6)
