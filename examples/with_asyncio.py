"""One task sends readings into a lossy channel while another receives them.

Start `bitmend serve`, then run: python examples/with_asyncio.py [HOST:PORT]
"""

import asyncio
import sys
from collections.abc import AsyncIterator

from bitmend.client import AsyncClient, FileEnd


async def readings() -> AsyncIterator[bytes]:
    for number in range(5):
        await asyncio.sleep(0.01)
        yield f"reading {number}".encode()


async def consume(client: AsyncClient) -> None:
    async with client.receive("readings") as inbox:
        async for item in inbox:
            if isinstance(item, FileEnd):
                print(f"complete: {item.complete}")
                return
            print(item.payload.decode())


async def main() -> None:
    async with AsyncClient(*sys.argv[1:2]) as client:
        await client.create_channel("readings", faults="ber 1e-3 loss 10% seed 1", reliable=True)
        try:
            async with asyncio.timeout(30), asyncio.TaskGroup() as tasks:
                tasks.create_task(consume(client))
                tasks.create_task(client.send("readings", readings()))
        finally:
            await client.delete_channel("readings")


asyncio.run(main())
