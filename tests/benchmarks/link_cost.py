"""What the link costs in CPU time, and how fast `bitmend proxy` relays beside no relay at all.

python -m tests.benchmarks.link_cost
"""

import json
import re
import statistics
import subprocess
import time
from contextlib import contextmanager

import trio

from bitmend._base.units import Address
from bitmend.link import Link, parse_faults
from bitmend.runtime.carriers._udp import open_udp
from tests.link.driving import zeros
from tests.processes import BITMEND, stop

SPECS = [
    "none",
    "ber 1e-5",
    "ber 1e-3",
    "loss 1%",
    "burst 1e-5 16",
    "delay 50ms 5ms",
    "ber 1e-4 loss 1% delay 50ms rate 10gbit",
]
RELAY_SPECS = ["none", "ber 1e-4", "ber 1e-3"]
ROUNDS = 9
BATCH, BURST, BURSTS = 1029, 100, 1000


def cpu_us(work, repeats):
    start = time.thread_time()
    for n in range(repeats):
        work(n)
    return (time.thread_time() - start) / repeats * 1e6


def link_costs(spec):
    faults, one, many = parse_faults(spec), zeros(1, 400), zeros(BATCH, 1200)
    batched, stepped = Link(faults, seed=1), Link(faults, seed=1)

    def fresh(seed):
        link = Link(faults, seed=seed)
        link.send(one, 0.0)
        link.receive(1.0)

    def batch(n):
        batched.send(many, float(n))
        batched.receive(n + 0.9)

    def step(n):
        now = n * 1e-5  # so a delay of 50 ms keeps 5,000 in flight
        stepped.send(one, now)
        stepped.receive(now)
        stepped.room_bytes(now)
        stepped.next_deadline()

    costs = cpu_us(fresh, 300), cpu_us(batch, 30), cpu_us(step, 8000)
    assert batched.statistics().delivered + batched.statistics().dropped == 30 * BATCH
    return costs


@contextmanager
def relay_to(target, spec):
    flags = ["--listen=127.0.0.1:0", f"--target={target}", f"--faults={spec}", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen([*BITMEND, "proxy", *flags], **pipes)
    try:
        yield int(re.match(rb"listening on \S+:(\d+)", process.stderr.readline())[1])
        process.terminate()
        assert json.loads(process.communicate()[0])["forward"]["delivered"] == BURST * BURSTS
    finally:
        stop(process)


async def megabytes_per_s(udp, port):
    """Send bursts and wait for each to come back, so that no buffer overflows."""
    burst, start = zeros(BURST, 1200), time.perf_counter()
    with trio.fail_after(120):
        for _ in range(BURSTS):
            await udp.send(burst, ("127.0.0.1", port))
            missing = BURST
            while missing:
                missing -= sum(len(batch) for _, batch in await udp.receive())
    return BURSTS * burst.size_bytes / (time.perf_counter() - start) / 1e6


async def relay_speeds():
    with await open_udp(Address("127.0.0.1", 0)) as udp:
        speeds = [await megabytes_per_s(udp, udp.address.port)]
        for spec in RELAY_SPECS:
            with relay_to(udp.address, spec) as port:
                speeds.append(await megabytes_per_s(udp, port))
    return speeds


def medians(rounds):
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def main():
    print(f"{'CPU microseconds':<42}{'new link':>10}{f'{BATCH} at once':>14}{'one step':>10}")
    rounds = [[link_costs(spec) for spec in SPECS] for _ in range(ROUNDS)]
    for spec, costs in zip(SPECS, zip(*rounds, strict=True), strict=True):
        fresh, batch, step = medians(costs)
        print(f"{spec:<42}{fresh:>10.1f}{batch:>14.0f}{step:>10.1f}")
    direct, *relayed = medians(trio.run(relay_speeds) for _ in range(3))
    print(
        f"\nBursts of {BURST} datagrams of 1200 bytes on loopback: {direct:.0f} MB/s with no relay"
    )
    for spec, speed in zip(RELAY_SPECS, relayed, strict=True):
        print(f"through the proxy, {spec:<10}{speed:>6.0f} MB/s  {speed / direct:.0%}")


if __name__ == "__main__":
    main()
