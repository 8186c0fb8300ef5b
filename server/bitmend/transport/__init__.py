"""Carries messages over a link, and says what became of each (docs/transport.md).

Everything here is a state machine. It is told the time, returns what to send, and names its next
deadline. A `Pipe` holds both ends and the link between them; `Uplink` and `Receiver` are the two
ends on their own, for when a network lies between.
"""

from bitmend.transport._limits import (
    DEFAULT_GIVE_UP_S,
    DEFAULT_MAX_EVENTS,
    MAX_EVENTS,
    MAX_MESSAGE_BYTES,
)
from bitmend.transport._pipes import Pipe, Uplink, open_pipe
from bitmend.transport._receiver import Receiver
from bitmend.transport._report import Arrival, Delivery, Effort, Outcome, Totals
from bitmend.transport._settings import Settings
from bitmend.transport._simulation import Simulation
from bitmend.transport._stored import decode_message, encode_message

__all__ = [
    "DEFAULT_GIVE_UP_S",
    "DEFAULT_MAX_EVENTS",
    "MAX_EVENTS",
    "MAX_MESSAGE_BYTES",
    "Arrival",
    "Delivery",
    "Effort",
    "Outcome",
    "Pipe",
    "Receiver",
    "Settings",
    "Simulation",
    "Totals",
    "Uplink",
    "decode_message",
    "encode_message",
    "open_pipe",
]
