"""Measuring the points of a sweep on all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing.connection import Connection

from bitmend._base.errors import UnavailableError
from bitmend.codes import Code
from bitmend.lab.sweep._point import Plan, Point, measure


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def measure_all(
    tasks: Sequence[tuple[Code, float]], plan: Plan, *, jobs: int, advance: Callable[[], None]
) -> list[Point]:
    """The points in the order of the tasks. They are the same for any number of jobs."""
    if (jobs := min(jobs, len(tasks))) == 1:
        points = []
        for code, ber in tasks:
            points.append(measure(code, ber, plan))
            advance()
        return points

    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, initializer=_live_while_open, initargs=(lifeline,))
    with lifeline, our_end:
        try:
            # Workers inherit the mask. Ctrl-C reaches them too, and each would print a traceback.
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                futures = [pool.submit(measure, code, ber, plan) for code, ber in tasks]
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)
            for future in as_completed(futures):
                future.result()
                advance()
            pool.shutdown()
        except BrokenExecutor:
            raise UnavailableError("a worker process was killed; try fewer --jobs") from None
        finally:
            our_end.close()
            pool.shutdown()
    return [future.result() for future in futures]


def _live_while_open(lifeline: Connection) -> None:
    """End this worker, in mid-point if need be, once the command is done with it or is killed."""

    def watch() -> None:
        with suppress(EOFError):
            lifeline.recv_bytes()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
