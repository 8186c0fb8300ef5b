"""Carries messages over a link, and says what became of each (docs/transport.md).

Everything here is a state machine. It is told the time, returns what to send, and names its next
deadline. None of it knows what carries its datagrams.
"""

from bitmend.transport._handshake import (
    MAX_CLOCK_SKEW_S,
    Caller,
    Dialer,
    Doorman,
    Refusal,
    Session,
)
from bitmend.transport._limits import (
    DEFAULT_GIVE_UP_S,
    DEFAULT_MAX_EVENTS,
    MAX_MESSAGE_BYTES,
    check_message,
)
from bitmend.transport._receiver import Receiver
from bitmend.transport._report import Arrival, Delivery, Effort, Outcome, Tally, Totals
from bitmend.transport._sender import Sender
from bitmend.transport._stored import decode_message, encode_message
from bitmend.transport._terms import Terms

__all__ = [
    "DEFAULT_GIVE_UP_S",
    "DEFAULT_MAX_EVENTS",
    "MAX_CLOCK_SKEW_S",
    "MAX_MESSAGE_BYTES",
    "Arrival",
    "Caller",
    "Delivery",
    "Dialer",
    "Doorman",
    "Effort",
    "Outcome",
    "Receiver",
    "Refusal",
    "Sender",
    "Session",
    "Tally",
    "Terms",
    "Totals",
    "check_message",
    "decode_message",
    "encode_message",
]
