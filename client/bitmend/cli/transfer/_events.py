"""`bitmend channel watch --events`: a line for each block that was not clean."""

import sys
from contextlib import suppress

from bitmend._base.text import counted
from bitmend.cli._output import print_json
from bitmend.client import ChannelEvent, Client


def watch_events(client: Client, name: str, *, count: int | None, as_json: bool) -> None:
    """`count` counts blocks. The lines that say that some were skipped come on top."""
    with client.watch_channel_events(name) as events, suppress(KeyboardInterrupt):
        if sys.stderr.isatty():
            print("Waiting for blocks that are not clean. Ctrl-C stops.", file=sys.stderr)
        shown = 0
        for event in events:
            if as_json:
                print_json(event)
            else:
                print(_line(event), flush=True)
            shown += event.kind != "skipped"
            if shown == count:
                return


def _line(event: ChannelEvent) -> str:
    if event.kind == "skipped":
        return f"skipped {counted(event.skipped, 'block')}: too many to list"
    place = f"file {event.file}, message at byte {event.offset}, frame {event.frame}"
    if event.wrong_bits is not None:
        return f"{place}, block {event.block}: {event.kind}, {counted(event.wrong_bits, 'bit')}"
    bit = "" if event.position is None else f" bit {event.position}"
    return f"{place}, block {event.block}: {event.kind}{bit} (syndrome {event.syndrome})"
