"""What a sender knows of the path: two things that it was told, and the round trip, measured."""

import statistics
from collections import deque
from dataclasses import dataclass


class RoundTrip:
    """The time from a poll to its answer, smoothed as in RFC 6298. `least_s` has no queue in it."""

    def __init__(self, first_s: float) -> None:
        self.smooth_s = self.least_s = first_s
        self.deviation_s = first_s / 4
        # How far samples zigzag. A queue grows or shrinks for a while, and jitter does not.
        self.jitter_s = 0.0
        self._latest = deque([first_s] * 3, maxlen=3)

    @property
    def timeout_s(self) -> float:
        """An answer that takes longer than this is probably lost."""
        return self.smooth_s + 4 * self.deviation_s

    @property
    def latest_s(self) -> float:
        return self._latest[-1]

    @property
    def queue_s(self) -> float:
        """How long even the quickest of the latest polls waited somewhere."""
        return min(self._latest) - self.least_s

    def measure(self, sample_s: float) -> None:
        self.deviation_s += (abs(sample_s - self.smooth_s) - self.deviation_s) / 4
        self.smooth_s += (sample_s - self.smooth_s) / 8
        *_, before_s, last_s = self._latest
        zigzag_s = abs(last_s - statistics.median((before_s, last_s, sample_s)))
        self.jitter_s += (zigzag_s - self.jitter_s) / (4 if zigzag_s > self.jitter_s else 16)
        self.least_s = min(self.least_s, sample_s)
        self._latest.append(sample_s)

    def accept_longer_path(self) -> None:
        """What looked like a queue is the path itself."""
        self.least_s = min(self._latest)


@dataclass(slots=True)
class Path:
    """`give_up_s` is how long to wait on a path that takes no time.

    `proven_bytes_per_s` is a rate that the path has shown it can carry, at the least.
    """

    mtu: int
    give_up_s: float
    trip: RoundTrip
    proven_bytes_per_s: float
