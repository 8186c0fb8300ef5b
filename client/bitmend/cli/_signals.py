"""The signals that ask a command which runs for ever to finish."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bitmend.server import Server


def stop_signals() -> list[signal.Signals]:
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Only POSIX has SIGHUP, which nohup sets to be ignored. Only Windows has SIGBREAK.
    for name in ("SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) is not signal.SIG_IGN:
            numbers.append(number)
    return numbers


@contextmanager
def stopping_on_signals(server: "Server") -> Iterator[None]:
    """A second signal skips the grace period."""
    signals = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        server.stop(hurry=len(signals) > 1)

    previous = {number: signal.signal(number, stop) for number in stop_signals()}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
