"""`bitmend transmit` of 1 GiB: memory stays flat, and time grows with the size."""

import filecmp
import os
import subprocess
import tempfile
import time
from pathlib import Path

from tests.benchmarks.measuring import MIB, heading, medians, require, show
from tests.processes import BITMEND, ServerProcess
from tests.transport.harness import data

SIZES = {"empty": 0, "small": 1024 * MIB // 10, "large": 1024 * MIB}


def main():
    heading("transmit --reliable --faults 'ber 1e-5' -o OUT")
    with tempfile.TemporaryDirectory() as folder, ServerProcess() as server:
        out, block, peaks = Path(folder, "out"), data(MIB), {}
        for name, size in SIZES.items():
            with Path(folder, name).open("wb") as file:
                file.writelines(block[: size - at] for at in range(0, size, MIB))

        def seconds(name, *flags):
            source = Path(folder, name)
            command = [
                *BITMEND,
                "transmit",
                source,
                "-o",
                out,
                "--reliable",
                "--faults",
                "ber 1e-5",
            ]
            start = time.perf_counter()
            with subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL) as process:
                # The peak in its resource usage would count this process, from before the exec.
                while process.poll() is None:
                    peaks[flags] = max(peaks.get(flags, 0), peak_mib(process.pid))
                    time.sleep(0.02)
            elapsed_s = time.perf_counter() - start
            filecmp.clear_cache()
            require(process.returncode == 0 and filecmp.cmp(source, out, False), "wrong bytes came")
            os.remove(out)
            return elapsed_s

        times = medians({name: lambda name=name: seconds(name) for name in SIZES}, rounds=3)
        remote = ("--server", server.address)
        seconds("large", *remote)
        for label, peak in (
            ("peak memory, with its embedded server", peaks[()]),
            ("peak memory, client alone", peaks[remote]),
            ("peak memory, server alone", peak_mib(server.process.pid)),
        ):
            show(label, f"{peak:.0f} MiB", peak, at_most=300, unit=" ")
    show("an empty file, which is start-up", f"{times['empty']:.2f} s")
    show("0.1 GiB", f"{times['small']:.2f} s")
    ratio = (times["large"] - times["empty"]) / (times["small"] - times["empty"])
    show("1 GiB, against 0.1 GiB, both less start-up", f"{times['large']:.2f} s", ratio, at_most=12)


def peak_mib(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM"))
