"""The SDK's memory calls."""

import math
import random

import pytest

from bitmend.client import AsyncClient, DataLossError, InputError, MemoryFault, NotFoundError
from tests.memory.helpers import wide_code

MIB = 1 << 20
CONTENT = random.Random(2).randbytes(2 * MIB + 1001)


def test_long_unaligned_data_goes_round_and_each_word_is_met_once(client):
    client.create_memory("m", 3 * MIB)
    client.write_memory("m", 3, CONTENT)
    client.inject_faults("m", [MemoryFault(address=MIB, bits=[1, 2])])
    salvage = client.salvage_memory("m", 3, len(CONTENT))
    assert (salvage.intact, salvage.uncorrectable_addresses) == (False, (MIB,))
    with pytest.raises(DataLossError) as raised:
        client.read_memory("m", 3, len(CONTENT))
    assert raised.value.metadata == {"address": "0x100000", "cause": "uncorrectable"}
    client.write_memory("m", 3, CONTENT)
    assert client.read_memory("m", 0, len(CONTENT) + 4) == bytes(3) + CONTENT + bytes(1)
    assert client.read_memory("m", 3 * MIB, 0) == b""


def test_a_long_write_that_would_fail_at_its_end_changes_nothing(client):
    client.create_memory("m", 3 * MIB)
    client.inject_faults("m", [MemoryFault(address=2 * MIB + 1000, bits=[1, 2])])
    with pytest.raises(DataLossError, match="nothing was written"):
        client.write_memory("m", 0, CONTENT)
    with pytest.raises(InputError, match="last address"):
        client.write_memory("m", MIB, CONTENT)
    assert client.read_memory("m", 0, 2 * MIB) == bytes(2 * MIB)


def test_a_memory_under_the_callers_own_code(client, tmp_path):
    (tmp_path / "code.json").write_text(wide_code().to_json())
    memory = client.create_memory("m", 8192, code=f"@{tmp_path}/code.json", seed=0)
    assert (memory.word_bytes, memory.check_bits, memory.seed) == (2, 20, 0)
    client.inject_faults("m", [MemoryFault(address=4098, bits=[35])])
    assert client.get_memory("m", page_map=True).page_map.cells == ("clean", "correctable")
    assert client.write_memory("m", 4099, b"x") == 1


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"size_bytes": -4096}, "size_bytes cannot be -4096"),
        ({"seed": 2**64}, "seed"),
        ({"scrub_interval_s": math.nan}, "scrub interval"),
        ({"scrub_interval_s": 1e-12}, "scrub interval"),
        ({"scrub_interval_s": 1, "scrub_bytes_per_s": 1}, "not both"),
        ({"retire_window_s": 0}, "retirement window"),
    ],
)
def test_values_that_fit_no_memory(client, fields, cause):
    with pytest.raises(InputError, match=cause):
        client.create_memory("m", **{"size_bytes": 4096} | fields)
    assert client.list_memories() == []


def test_a_late_watcher_is_told_what_is_gone(client):
    client.create_memory("m", MIB, retire_after=0)
    rows = [MemoryFault(address=4096 * row, bits=[0], extent="row") for row in range(17)]
    client.inject_faults("m", rows)
    client.read_memory("m", 0, MIB)
    with client.watch_memory("m", replay=True) as events:
        gap, first = next(events), next(events)
    assert (gap.kind, gap.missed, first.address) == ("missed", 512, 4096)
    with pytest.raises(NotFoundError):
        client.watch_memory("other")


async def test_the_async_client_sees_a_patrol_that_it_started(server):
    async with AsyncClient(server.address) as client:
        await client.create_memory("m", 4096)
        await client.inject_faults("m", [MemoryFault(address=8, bits=[64])])
        async with client.watch_memory("m") as events:
            await client.update_memory("m", scrub_interval_s=0.01)
            event = await anext(events)
            assert (event.kind, event.access, event.bit) == ("corrected", "patrol", 64)
            assert (await client.update_memory("m", scrub_interval_s=0)).scrub_interval_s == 0
            await client.delete_memory("m")
            assert {event.kind async for event in events} <= {"patrol_overrun"}
