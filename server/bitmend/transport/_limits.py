"""The bounds that both ends of a transfer rely on."""

from bitmend._base.errors import InputError
from bitmend._base.units import MIB

MAX_MESSAGE_BYTES = MIB
DEFAULT_MAX_EVENTS = 1000
MAX_EVENTS = 50_000
MAX_FILE_RANGES = 50_000
DEFAULT_GIVE_UP_S = 20.0
MAX_GIVE_UP_S = 3600.0

# What a sender may send before the receiver has told it anything.
FIRST_CREDIT_FRAMES = 64
# What a waiting message costs beyond its payload, so that empty ones fill a buffer too.
MESSAGE_OVERHEAD_BYTES = 512


def window_frames(mtu: int) -> int:
    """How far a sender may run ahead of the first frame that the receiver lacks."""
    return min(8192, 10 * MIB // mtu)


def batch_frames(mtu: int, work_per_bit: float) -> int:
    """The most frames for one step, which should leave the event loop within milliseconds."""
    by_size = min(2048, 2 * MIB // mtu)
    return max(1, min(by_size, int(100_000 / (8 * mtu * work_per_bit + 1))))


def check_message(message: bytes) -> None:
    if len(message) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a message of {len(message)} bytes is over the limit of {MAX_MESSAGE_BYTES} (1 MiB); "
            "send it as several"
        )


def check_max_events(max_events: int) -> None:
    if not 0 <= max_events <= MAX_EVENTS:
        raise InputError(f"a report can list from 0 to {MAX_EVENTS} block events, not {max_events}")
