"""How a server's start grows with its configuration file."""

import tempfile
from pathlib import Path

from bitmend.server import run_server
from tests.benchmarks.measuring import heading, medians, show, speed
from tests.configs import STYLES, load_text

SMALL, LARGE = 500, 5000
FLAGS = {"listen": "127.0.0.1:0", "grace": "0", "max_channels": LARGE, "max_memories": LARGE}


def memories(count):
    return "".join(f'memories.n{number}.size = "4KiB"\n' for number in range(count))


def load(folder, text):
    return load_text(folder, text, **FLAGS)


def start(folder, text):
    with run_server(config := load(folder, text)):
        return config


def compare(label, work, folder, write):
    def contender(count):
        text = write(count)
        return speed(1, lambda: work(folder, text), lambda got: len(got.declarations) == count)

    rates = medians({count: contender(count) for count in (SMALL, LARGE)}, rounds=5)
    times = f"{1e3 / rates[SMALL]:.0f}, {1e3 / rates[LARGE]:.0f} ms"
    show(label, times, rates[SMALL] / rates[LARGE], at_most=15)


def main():
    heading(f"A configuration file with {SMALL:,} declarations, and with {LARGE:,}")
    with tempfile.TemporaryDirectory() as name:
        for style, write in STYLES.items():
            compare(f"read channels, written as {style}", load, Path(name), write)
        compare("read, start and stop, with channels", start, Path(name), STYLES["tables"])
        compare("read, start and stop, with memories", start, Path(name), memories)
