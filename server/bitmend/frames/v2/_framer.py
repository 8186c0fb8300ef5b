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
    def read(cls, datagram: bytes, header: Sequence[int]) -> "Layered | None":
        """None if the datagram has not the size that its header says."""
        start = header[Field.COPIES] * HEADER_BYTES
        end = start + header[Field.LENGTH] + CHECK_BYTES
        if header[Field.LENGTH] > MAX_LAYERED_PACKET or len(datagram) < end:
            return None
        frame = cls(datagram[start:end])
        return frame if frame.add(datagram[end:], Form.of(header)) else None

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

    def encode(self, kind: int, numbers: Ints, packets: Datagrams, form: Form) -> Datagrams:
        table = np.empty((len(packets), Field.COLUMNS), np.int64)
        table[:] = self._header(kind, 0, 0, form)
        table[:, Field.NUMBER], table[:, Field.LENGTH] = numbers, packets.lengths
        if form.word == NAMED:
            frames = self._under_code(numbers, packets, form.copies * HEADER_BYTES)
        else:
            each = zip(numbers.tolist(), packets, strict=True)
            frames = Datagrams.of([self._layered(kind, *pair, form) for pair in each])
        write_headers(table, frames.buffer, frames.starts)
        return frames

    def encode_short(self, kind: int, number: int, packet: bytes, form: Form) -> Datagrams:
        """One layered frame."""
        frame = Datagrams.of([self._layered(kind, number, packet, form)])
        table = np.array([self._header(kind, number, len(packet), form)], np.int64)
        write_headers(table, frame.buffer, frame.starts)
        return frame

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

    def read_short(
        self, datagram: bytes, header: Sequence[int], number: int
    ) -> tuple[bytes | None, int]:
        """The packet of a layered frame that stands alone, if it passes, and its wrong bits."""
        frame = Layered.read(datagram, header)
        if frame is None:
            return None, header[Field.FLIPS]
        packet, mended = self.mend(header[Field.KIND], number, frame)
        return packet, mended.flips + header[Field.FLIPS]

    def _seed(self, kind: int, number: Number, length: Number) -> Number:
        return (self.salt + number + 0x9E3779B1 * (8 * length + kind)) & 0xFFFFFFFF

    def _header(self, kind: int, number: int, length: int, form: Form) -> tuple[int, ...]:
        """A row in the order of `Field`."""
        return (
            kind,
            self.session,
            number,
            length,
            form.copies,
            form.word,
            form.first,
            form.layers,
            0,
        )

    def _layered(self, kind: int, number: int, packet: bytes, form: Form) -> bytes:
        """With room for the header."""
        body = packet + _check(packet, self._seed(kind, number, len(packet)))
        checks = layer_checks(body, layers(form.word, form.first, form.layers))
        return b"".join((bytes(form.copies * HEADER_BYTES), body, checks))

    def _under_code(self, numbers: Ints, packets: Datagrams, header_bytes: int) -> Datagrams:
        assert self.code
        planes = plane_code(self.code)
        sizes = plane_sizes(planes, packets.lengths) * planes.n + header_bytes
        ends = sizes.cumsum()
        frames = Datagrams(np.empty(ends[-1] + SLACK, np.uint8), ends - sizes, sizes)
        frames.buffer[-SLACK:] = 0
        seeds = self._seed(Kind.DATA, numbers, packets.lengths)
        encode_bodies(planes, packets, seeds, frames.buffer, frames.starts + header_bytes)
        return frames
