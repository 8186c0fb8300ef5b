"""Carries messages over a link, and says what became of each (docs/transport.md).

Everything here is a state machine. It is told the time, returns what to send, and names its next
deadline. None of it knows what carries its datagrams.
"""

from bitmend.transport._budget import Budget, Share
from bitmend.transport._limits import (
    DEFAULT_GIVE_UP_S,
    DEFAULT_MAX_EVENTS,
    MAX_MESSAGE_BYTES,
    check_message,
)
from bitmend.transport._report import Arrival, Delivery, Effort, Outcome, Tally, Totals
from bitmend.transport._terms import Terms
from bitmend.transport.v1._handshake import (
    MAX_CLOCK_SKEW_S,
    Caller,
    Dialer,
    Doorman,
    Refusal,
    Session,
)
from bitmend.transport.v1._receiver import Receiver
from bitmend.transport.v1._sender import Sender
from bitmend.transport.v1._stored import decode_message, encode_message

__all__ = [
    "DEFAULT_GIVE_UP_S",
    "DEFAULT_MAX_EVENTS",
    "MAX_CLOCK_SKEW_S",
    "MAX_MESSAGE_BYTES",
    "Arrival",
    "Budget",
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
    "Share",
    "Tally",
    "Terms",
    "Totals",
    "check_message",
    "decode_message",
    "encode_message",
]
