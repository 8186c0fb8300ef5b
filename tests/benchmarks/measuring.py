"""How every benchmark measures, checks and reports."""

import shutil
import statistics
import sys
import time

MIB = 1 << 20
missed = []


def medians(contenders, *, rounds):
    """Each contender's median result. They take turns, so that all meet the same machine."""
    results = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            results[name].append(run())
    return {name: statistics.median(values) for name, values in results.items()}


def speed(size, work, is_right, *, for_s=0.0):
    """A contender that gives `size` per second of `work`, and checks the result off the clock.

    Short work is repeated for `for_s`, or the cold caches at the start of a turn would be all that
    is measured. The last result is then the one checked.
    """

    def run():
        start, repeats = time.perf_counter(), 0
        while not repeats or time.perf_counter() < start + for_s:
            result, repeats = work(), repeats + 1
        elapsed_s = time.perf_counter() - start
        require(is_right(result), "a result is wrong")
        return repeats * size / elapsed_s

    return run


def require(holds, failure):
    if not holds:
        sys.exit(f"benchmark failed: {failure}")


def require_program(name, package):
    require(shutil.which(name), f"it needs {name}, from Debian's {package}")


def heading(text):
    print(f"\n{text}", flush=True)


def show(label, figure, ratio=None, *, at_least=None, at_most=None, unit="x"):
    verdict = "" if ratio is None else f"{ratio:9.2f}{unit}"
    if at_least is not None or at_most is not None:
        is_met = ratio >= at_least if at_most is None else ratio <= at_most
        bound = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
        verdict += f"  target {bound}: {'met' if is_met else 'MISSED'}"
        if not is_met:
            missed.append(label)
    print(f"  {label:46}{figure:>16}{verdict}", flush=True)
