"""A batch of DATA frames under the named code, decoded together."""

import bisect

import numpy as np

from bitmend._base.datagrams import Datagrams, Ints
from bitmend.frames import Column, Verdict
from bitmend.frames.v2 import HEADER_BYTES, Field, Framer
from bitmend.transport._chunks import Chunk, count_followers
from bitmend.transport._protection import Opener
from bitmend.transport._report import Arrival
from bitmend.transport._trace import EVENT_BYTES, Trace

_MAX_EVENTS = 1 << 16
_FROM_BODY = [Arrival._fields.index(name) for name in ("blocks", "corrected", "uncorrectable")]
_FROM_HEADER = Arrival._fields.index("header_blocks_corrected")
_FAILED = Arrival._fields.index("failed_crc")
_START_BYTES = 8


class Arrived:
    """Each frame has a row. `flips` is a low estimate of the wrong bits in all of them."""

    def __init__(self, framer: Framer, batch: Datagrams, headers: Ints, numbers: Ints) -> None:
        skip, lengths = HEADER_BYTES * headers[:, Field.COPIES], headers[:, Field.LENGTH]
        self._bodies = Datagrams(batch.buffer, batch.starts + skip, batch.lengths - skip)
        table, self._packets, events = framer.decode_named(
            self._bodies, numbers, lengths, max_events=_MAX_EVENTS
        )
        self._flat, self._width = self._packets.reshape(-1).data, self._packets.shape[1]
        verdicts = table[:, Column.VERDICT]
        self.numbers: list[int] = numbers.tolist()
        self.verdicts: list[int] = verdicts.tolist()
        self._lengths: list[int] = lengths.tolist()
        self._starts: list[int] = []
        self._breaks: list[int] = []

        self._sums = np.zeros((len(table) + 1, len(Arrival._fields)), np.int64)
        counts = self._sums[1:]
        counts[:, _FROM_BODY] = table[:, (Column.BLOCKS, Column.CORRECTED, Column.UNCORRECTABLE)]
        counts[:, _FROM_HEADER], counts[:, _FAILED] = headers[:, Field.FLIPS], verdicts != 0
        counts.cumsum(axis=0, out=counts)
        total = Arrival._make(self._sums[-1].tolist())
        # An uncorrectable block has two wrong bits or more, unless its frame was cut short.
        broken = (
            total.uncorrectable and table[verdicts == Verdict.DAMAGED, Column.UNCORRECTABLE].sum()
        )
        self.flips = total.corrected + 2 * int(broken) + total.header_blocks_corrected
        self._events, self._event_ends = events.tobytes(), [0] * (len(table) + 1)
        if len(events):
            ends = events[:, 0].searchsorted(np.arange(len(table) + 1))
            self._event_ends = (ends * EVENT_BYTES).tolist()

    def open_with(self, opener: Opener) -> int:
        """Decrypt the good packets. Returns how many failed, which are FORGED from now on."""
        forged = 0
        for row, verdict in enumerate(self.verdicts if opener.is_encrypted else ()):
            if verdict == Verdict.GOOD:
                at = row * self._width
                plain = opener.open_data(
                    self.numbers[row], self._flat[at : at + self._lengths[row]]
                )
                if plain is None:
                    self.verdicts[row], forged = Verdict.FORGED, forged + 1
                else:
                    self._flat[at : at + len(plain)], self._lengths[row] = plain, len(plain)
        return forged

    def packet(self, row: int) -> bytes:
        return self._flat[row * self._width : row * self._width + self._lengths[row]].tobytes()

    def body(self, row: int) -> bytes:
        return self._bodies[row]

    def trace(self, row: int, count: int) -> Trace:
        counts = (self._sums[row + count] - self._sums[row]).tolist()
        events = self._events[self._event_ends[row] : self._event_ends[row + count]]
        return Trace(counts, events, count, row)

    def extend(self, row: int, chunk: Chunk, most: int) -> tuple[int, Chunk]:
        """That row's chunk with the payloads of the packets that go on from it, up to `most`."""
        length, content = self._lengths[row], chunk.content
        if chunk.head or not isinstance(content, bytes) or length < _START_BYTES:
            return 1, chunk
        end, stop = row + 1, min(row + most, len(self.numbers))
        if end >= stop:
            return 1, chunk
        if not self._starts:
            self._survey()
        end = min(self._breaks[bisect.bisect_right(self._breaks, row)], stop)
        size = length - len(content)
        count = 1 + count_followers(self._starts, row, end, size, len(content))
        if count > 1:
            chunk = chunk._replace(content=self._packets[row : row + count, size:length].tobytes())
        return count, chunk

    def _survey(self) -> None:
        """Find the rows that are not just the next good packet, of the same size."""
        self._starts = self._packets[:, :_START_BYTES].copy().view("<u8")[:, 0].tolist()
        changes = np.diff([self.numbers, self._lengths, self.verdicts]) != [[1], [0], [0]]
        self._breaks = [*(np.flatnonzero(changes.any(axis=0)) + 1).tolist(), len(self.numbers)]
