"""The Python examples run as their docstrings say."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "with_blocking_code": [
        "corrected\n  intact: True",
        "cannot be trusted",
        "resent\n  intact: True",
    ],
    "with_asyncio": ["".join(f"reading {number}\n" for number in range(5)) + "complete: True"],
    "with_trio": ["1 CE memory scrubbing error", "page:0x1 offset:0x0", "b'precious'"],
    "with_reflection": ["bitmend.v1.MemoryService", "b'hello' after 1 flipped bit"],
}


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_example_runs(server, client, example):
    command = [sys.executable, example, server.address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    assert [text for text in EXPECTED[example.stem] if text not in done.stdout] == []
    assert client.list_channels() == client.list_memories() == []
