"""Flip a bit in an ECC memory, and watch the patrol scrubber find it.

Start `bitmend serve`, then run: python examples/with_trio.py [HOST:PORT]
"""

import sys

import trio

from bitmend.client import AsyncClient, MemoryFault


async def main() -> None:
    async with AsyncClient(*sys.argv[1:2]) as client:
        await client.create_memory("example", 1 << 20, scrub_interval_s=0.1)
        try:
            await client.write_memory("example", 4096, b"precious")
            with trio.fail_after(30):
                async with client.watch_memory("example") as events:
                    await client.inject_faults("example", [MemoryFault(address=4096, bits=[5])])
                    print((await anext(events)).edac_line)
            print(await client.read_memory("example", 4096, 8))
        finally:
            await client.delete_memory("example")


trio.run(main)
