"""Wire version 2 (docs/wire-format-2.md): packets to frames and back, between servers.

A frame is a small header and a body. The body is a packet under a named code, or a packet with
layers of check bits. What a packet means is the transport's business.
"""

from bitmend.frames.v2._form import MAX_LAYERED_PACKET, MAX_LAYERS, NAMED, Form
from bitmend.frames.v2._framer import Framer, Layered
from bitmend.frames.v2._header import (
    FOREIGN,
    HEADER_BYTES,
    MAX_COPIES,
    SESSION_BITS,
    UNREADABLE,
    Field,
    Kind,
    nearest,
    read_headers,
)
from bitmend.frames.v2._layers import Mended

__all__ = [
    "FOREIGN",
    "HEADER_BYTES",
    "MAX_COPIES",
    "MAX_LAYERED_PACKET",
    "MAX_LAYERS",
    "NAMED",
    "SESSION_BITS",
    "UNREADABLE",
    "Field",
    "Form",
    "Framer",
    "Kind",
    "Layered",
    "Mended",
    "nearest",
    "read_headers",
]
