"""What decoding saw of some frames, on its way into a message's report."""

from collections.abc import Sequence
from operator import add
from typing import Final, NamedTuple

from bitmend.transport._report import Arrival

EVENT_BYTES: Final = 32


class Trace(NamedTuple):
    """`counts` are the fields of an `Arrival`, and `events` the rows of `Delivery.events` as bytes.

    In a trace of several frames, an event's first number less `first_row` tells which one it is of.
    """

    counts: Sequence[int] = Arrival()
    events: bytes = b""
    frames: int = 1
    first_row: int = 0

    def plus(self, other: "Trace") -> "Trace":
        """Of two copies of one frame."""
        return Trace(list(map(add, self.counts, other.counts)), self.events + other.events)

    def bare(self) -> "Trace":
        """Without its events, for when there is no room for them. The counts stay exact."""
        return Trace(self.counts, b"", self.frames) if self.events else self
