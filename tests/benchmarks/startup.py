"""How soon the command line answers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from tests.benchmarks.measuring import heading, medians, show, speed


def runs_per_second(command, expected):
    run = partial(subprocess.run, command, capture_output=True, check=True)
    return speed(1, run, lambda result: expected in result.stdout)


def main():
    heading("Start-up")
    rates = medians(
        {
            "imports": runs_per_second([sys.executable, "-c", "import grpc, numpy"], b""),
            "help": runs_per_second(
                [Path(sys.executable).with_name("bitmend"), "--help"], b"sweep"
            ),
        },
        rounds=21,
    )
    show('python -c "import grpc, numpy"', f"{1e3 / rates['imports']:.0f} ms")
    show(
        "bitmend --help",
        f"{1e3 / rates['help']:.0f} ms",
        rates["imports"] / rates["help"],
        at_most=1,
    )
