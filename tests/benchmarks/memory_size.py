"""What a 1 GiB memory costs a real server, and how it answers while that memory is scrubbed.

Run from the project's root, on Linux: python -m tests.benchmarks.memory_size
"""

import random
import re
import statistics
import sys
import threading
import time
from pathlib import Path

from bitmend.client import Client, LimitError, MemoryFault
from tests.processes import ServerProcess

MIB, GIB = 1 << 20, 1 << 30
TARGET_GIB = 1.3
FLIPS = 10_000


def resident_gib(server, field="VmRSS"):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) / MIB


def scrub(client):
    with client.scrub_memory("big") as stream:
        return list(stream)[-1]


def read_times_ms(client, count=500):
    times = []
    for _ in range(count):
        start = time.perf_counter()
        client.read_memory("big", 0, 8)
        times.append(1000 * (time.perf_counter() - start))
    return f"median {statistics.median(times):.2f} ms, worst {max(times):.1f} ms"


def read_times_during_scrubs(client):
    finished = threading.Event()

    def keep_scrubbing():
        while not finished.is_set():
            scrub(client)

    thread = threading.Thread(target=keep_scrubbing)
    thread.start()
    try:
        return read_times_ms(client)
    finally:
        finished.set()
        thread.join()


def main():
    rng = random.Random(1)
    content = rng.randbytes(MIB)
    with ServerProcess() as server, Client(server.address) as client:
        client.list_memories()
        print(f"idle server                  {resident_gib(server):.3f} GiB resident")

        start = time.perf_counter()
        try:
            client.create_memory("huge", 1024 * GIB)
        except LimitError:
            took_ms = 1000 * (time.perf_counter() - start)
            print(f"1 TiB refused in {took_ms:4.1f} ms     {resident_gib(server):.3f} GiB resident")
        else:
            sys.exit("a memory past the server's limit was accepted")

        client.create_memory("big", GIB)
        for address in range(0, GIB, MIB):
            client.write_memory("big", address, content)
        words = rng.sample(range(GIB // 8), FLIPS)
        client.inject_faults("big", [MemoryFault(address=8 * w, bits=[w % 72]) for w in words])
        if scrub(client).corrected != FLIPS:
            sys.exit("the scrub did not correct every flip")
        if any(client.read_memory("big", at, MIB) != content for at in range(0, GIB, MIB)):
            sys.exit("the memory did not give back what was written")
        peak_gib = max(resident_gib(server), resident_gib(server, "VmHWM"))
        print(f"1 GiB written and scrubbed   {peak_gib:.3f} GiB at its peak (target {TARGET_GIB})")

        print(f"8-byte read, at rest         {read_times_ms(client)}")
        print(f"8-byte read, during a scrub  {read_times_during_scrubs(client)}")
        client.delete_memory("big")
        time.sleep(1)
        print(f"after deletion               {resident_gib(server):.3f} GiB resident")
    return int(peak_gib > TARGET_GIB)


if __name__ == "__main__":
    sys.exit(main())
