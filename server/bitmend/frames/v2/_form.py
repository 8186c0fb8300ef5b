"""How strongly one frame is protected, and what that costs."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Final, NamedTuple

from bitmend.codes import Code
from bitmend.frames._layout import CRC_BYTES
from bitmend.frames.v2._header import HEADER_BYTES, Field
from bitmend.frames.v2._layers import MAX_FRAME_BYTES, layers

CHECK_BYTES: Final = 6
MAX_LAYERED_PACKET: Final = MAX_FRAME_BYTES - CHECK_BYTES
MAX_LAYERS: Final = 16  # of one packet, over all its frames
MAX_WORD: Final = 7
NAMED: Final = 0


class Form(NamedTuple):
    """Copies of the header, and then `layers` layers of one word size, numbered from `first`.

    `word` is from 1 to 7, for words of 8 to 512 bits. NAMED stands for the session's named code.
    """

    copies: int = 1
    word: int = NAMED
    layers: int = 0
    first: int = 0

    @classmethod
    def of(cls, header: Sequence[int]) -> "Form":
        return cls(
            header[Field.COPIES], header[Field.WORD], header[Field.LAYERS], header[Field.FIRST]
        )

    def checks_bytes(self, packet_bytes: int) -> int:
        """The size of these layers of a packet."""
        return self.layers * layers(self.word, 0, 1)[0].check_bytes(packet_bytes + CHECK_BYTES)

    def frame_bytes(self, packet_bytes: int, code: Code | None = None) -> int:
        header_bytes = self.copies * HEADER_BYTES
        if self.word == NAMED:
            assert code
            return header_bytes - code.n * (-(packet_bytes + CRC_BYTES) // code.k)
        return header_bytes + packet_bytes + CHECK_BYTES + self.checks_bytes(packet_bytes)

    def capacity(self, mtu: int, code: Code | None = None) -> int:
        """The largest packet whose frame fits the MTU. Negative if none does."""
        if self.word == NAMED:
            assert code
            return (mtu - self.copies * HEADER_BYTES) // code.n * code.k - CRC_BYTES
        return _layered_capacity(self, mtu)


@lru_cache(maxsize=4096)
def _layered_capacity(form: Form, mtu: int) -> int:
    fits, too_long = -1, MAX_LAYERED_PACKET + 1
    while too_long - fits > 1:
        middle = (fits + too_long) // 2
        fits, too_long = (middle, too_long) if form.frame_bytes(middle) <= mtu else (fits, middle)
    return fits
