"""The frames of one direction of a session."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np

from bitmend._base.datagrams import Datagrams, Ints
from bitmend.codes import Code
from bitmend.frames._codec import SLACK, Decoded, decode_bodies, encode_bodies
from bitmend.frames._copies import recombine
from bitmend.frames._fallback import plane_sizes
from bitmend.frames._planes import plane_code
from bitmend.frames.v2._form import (
    CHECK_BYTES,
    MAX_LAYERED_PACKET,
    MAX_LAYERS,
    MAX_WORD,
    NAMED,
    Form,
)
from bitmend.frames.v2._header import HEADER_BYTES, Field, Kind, Number, write_headers
from bitmend.frames.v2._layers import Layer, Mended, layer_checks, layers, mend

_CHECK = struct.Struct("<IH")


def _check(packet: bytes, seed: int) -> bytes:
    """48 bits from two different CRCs: enough for a decoder that makes many guesses."""
    return _CHECK.pack(google_crc32c.extend(seed, packet), zlib.crc32(packet, seed) & 0xFFFF)


@dataclass(slots=True)
class Layered:
    """A layered frame as it arrived: a packet with its check, and all the layers of it so far."""

    data: bytes
    stack: tuple[Layer, ...] = ()
    checks: bytes = b""

    @classmethod
    def read(cls, body: bytes, packet_bytes: int, form: Form) -> "Layered | None":
        """None if the body has not the size that its header says."""
        if packet_bytes > MAX_LAYERED_PACKET:
            return None
        frame = cls(body[: packet_bytes + CHECK_BYTES])
        is_whole = len(frame.data) == packet_bytes + CHECK_BYTES
        return frame if is_whole and frame.add(body[len(frame.data) :], form) else None

    @property
    def packet_bytes(self) -> int:
        return len(self.data) - CHECK_BYTES

    def add(self, checks: bytes, form: Form) -> bool:
        """Take more layers, unless they are malformed, too many, or here already."""
        if not NAMED < form.word <= MAX_WORD or form.first + form.layers > MAX_LAYERS:
            return False
        more = layers(form.word, form.first, form.layers)
        if (
            len(checks) != form.checks_bytes(self.packet_bytes)
            or len(self.stack) + len(more) > MAX_LAYERS
            or any(layer in self.stack for layer in more)
        ):
            return False
        self.stack += more
        self.checks += checks
        return True


@dataclass(slots=True)
class Framer:
    """Writes and reads the frames that go to one session. `code` is its named code, once known.

    A body's check starts from the `salt`, the whole packet number, the kind and the length. So a
    body passes only under the header that it was sent with.
    """

    session: int
    salt: int
    code: Code | None = None

    def encode(
        self, kind: int, numbers: Sequence[int], packets: Sequence[bytes], form: Form
    ) -> Datagrams:
        table = np.empty((len(packets), Field.COLUMNS), np.int64)
        table[:] = kind, self.session, 0, 0, form.copies, form.word, form.first, form.layers, 0
        table[:, Field.NUMBER] = numbers
        table[:, Field.LENGTH] = list(map(len, packets))
        if form.word == NAMED:
            frames = self._under_code(table, packets, form.copies * HEADER_BYTES)
        else:
            room = bytes(form.copies * HEADER_BYTES)
            stack = layers(form.word, form.first, form.layers)
            bodies = (
                packet + _check(packet, self._seed(kind, number, len(packet)))
                for number, packet in zip(numbers, packets, strict=True)
            )
            frames = Datagrams.of([room + body + layer_checks(body, stack) for body in bodies])
        write_headers(table, frames.buffer, frames.starts)
        return frames

    def decode_named(
        self, bodies: Datagrams, numbers: Ints, lengths: Ints, *, max_events: int = 0
    ) -> Decoded:
        """Correct and check the bodies of DATA frames under the named code."""
        assert self.code
        width = self.code.k * int(plane_sizes(plane_code(self.code), lengths).max())
        seeds = self._seed(Kind.DATA, numbers, lengths)
        planes = plane_code(self.code)
        return decode_bodies(planes, bodies, lengths, seeds, width=width, max_events=max_events)

    def combine(
        self, copies: Sequence[Sequence[bytes]], numbers: Ints, lengths: Ints
    ) -> Iterator[tuple[int, bytes]]:
        """The number and packet of each named body that its several damaged copies make good."""
        assert self.code
        # Guesses come in groups of their own, so each carries its place in front.
        marked = [
            [place.to_bytes(4, "little") + body for body in bodies]
            for place, bodies in enumerate(copies)
        ]
        for guesses in recombine(plane_code(self.code), marked, header_bytes=4):
            rows = guesses.buffer.reshape(len(guesses), -1)
            places = rows[:, :4].copy().view("<u4")[:, 0]
            bodies = Datagrams(guesses.buffer, guesses.starts + 4, guesses.lengths - 4)
            decoded = self.decode_named(bodies, numbers[places], lengths[places])
            for row in decoded.good_rows().tolist():
                packet = decoded.payloads[row, : lengths[places[row]]].tobytes()
                yield int(numbers[places[row]]), packet

    def mend(self, kind: int, number: int, frame: Layered) -> tuple[bytes | None, Mended]:
        """The packet, if the decoder's one guess passes the check, and what the decoder found."""
        if frame.stack:
            mended = mend(frame.data, frame.stack, frame.checks)
        else:
            mended = Mended(frame.data, 0, 0, b"")
        packet = mended.data[:-CHECK_BYTES]
        is_good = mended.data.endswith(_check(packet, self._seed(kind, number, len(packet))))
        return packet if is_good else None, mended

    def _seed(self, kind: int, number: Number, length: Number) -> Number:
        return (self.salt + number + 0x9E3779B1 * (8 * length + kind)) & 0xFFFFFFFF

    def _under_code(self, table: Ints, packets: Sequence[bytes], header_bytes: int) -> Datagrams:
        assert self.code
        planes, lengths = plane_code(self.code), table[:, Field.LENGTH].copy()
        source = np.frombuffer(b"".join(packets), np.uint8)
        sizes = plane_sizes(planes, lengths) * planes.n + header_bytes
        ends = sizes.cumsum()
        frames = Datagrams(np.empty(ends[-1] + SLACK, np.uint8), ends - sizes, sizes)
        frames.buffer[-SLACK:] = 0
        encode_bodies(
            planes,
            Datagrams(source, lengths.cumsum() - lengths, lengths),
            self._seed(Kind.DATA, table[:, Field.NUMBER], lengths),
            frames.buffer,
            frames.starts + header_bytes,
        )
        return frames
