"""How messages are coded, damaged and delivered: the keywords that several calls share."""

from typing import TypedDict, TypeVar

from bitmend.client._code_choice import code_choice
from bitmend.client._fields import (
    duration,
    unsigned,
)
from bitmend.v1 import channel_pb2, faults_pb2, transport_pb2

Target = TypeVar("Target", transport_pb2.TransferOptions, channel_pb2.Channel)


class TransferOptions(TypedDict, total=False):
    """The comments in `transport.proto` give the defaults and limits. None means the default."""

    code: str | None
    faults: str | faults_pb2.FaultProfile | None
    reverse_faults: str | faults_pb2.FaultProfile | None
    reliable: bool
    mtu: int | None
    give_up_s: float | None
    max_events: int | None


def fill_options(target: Target, options: TransferOptions) -> Target:
    if unknown := options.keys() - TransferOptions.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if (code := options.get("code")) is not None:
        target.code.CopyFrom(code_choice(code))
    for field, faults in (
        (target.faults, options.get("faults")),
        (target.reverse_faults, options.get("reverse_faults")),
    ):
        if isinstance(faults, str):
            field.text = faults
        elif faults is not None:
            field.profile.CopyFrom(faults)
    target.reliable = options.get("reliable", False)
    if (mtu := options.get("mtu")) is not None:
        target.mtu = unsigned("the MTU", mtu)
    if (max_events := options.get("max_events")) is not None:
        target.max_events = unsigned("max_events", max_events)
    if (give_up_s := options.get("give_up_s")) is not None:
        target.give_up.CopyFrom(duration("the give-up time", give_up_s))
    return target
