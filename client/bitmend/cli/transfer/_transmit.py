"""`bitmend transmit`: a file through a private link and back."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from typing import Annotated, Any, BinaryIO

import typer

from bitmend._base.units import MIB
from bitmend.cli._connect import ServerOption, connect
from bitmend.cli._exit import DAMAGED
from bitmend.cli._files import is_stdout, open_input, open_output, size_of
from bitmend.cli._output import JsonOption, console, print_json
from bitmend.cli.transfer import _options as flags
from bitmend.cli.transfer._views import print_report, progress_bar

app = typer.Typer()


@app.command()
def transmit(
    file: flags.InputFile,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="OUT", help="Write what arrives here, or to -."),
    ] = None,
    code: flags.Code = None,
    faults: flags.Faults = None,
    reverse_faults: flags.ReverseFaults = None,
    reliable: flags.Reliable = False,
    mtu: flags.Mtu = None,
    give_up: flags.GiveUp = None,
    max_events: Annotated[
        int, typer.Option(min=0, max=50_000, metavar="N", help="Blocks to list in --json.")
    ] = 1000,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send a file through a faulty link, and report what was repaired and what was not.

    Without --server it starts a server of its own. If the file arrives damaged, OUT still has its
    full length, and the exit status is 3.
    """
    options = flags.transfer_options(code, faults, reverse_faults, reliable, mtu, give_up)
    options["max_events"] = max_events if as_json else 0
    events: list[dict[str, Any]] = []
    with ExitStack() as stack:
        source = stack.enter_context(open_input(file))
        out = (
            stack.enter_context(open_output(output, source=source)) if output is not None else None
        )
        client = stack.enter_context(connect(server, embed=True))
        advance = stack.enter_context(progress_bar(size_of(source)))
        exchange = stack.enter_context(client.exchange(_messages(source), **options))
        for index, delivery in enumerate(exchange):
            payload = delivery.salvage()
            if out:
                out.write(payload)
            if as_json and len(events) < max_events:
                wanted = delivery.report.events[: max_events - len(events)]
                events += [{"message": index, **asdict(event)} for event in wanted]
            advance(len(payload))
        report = exchange.summary

    if as_json:
        truncated = len(events) < report.blocks.corrected + report.blocks.uncorrectable
        fields = asdict(report) | {"events": events, "events_truncated": truncated}
        print_json(fields, stderr=is_stdout(output))
    else:
        print_report(console(stderr=is_stdout(output)), report)
    if not report.intact:
        raise typer.Exit(DAMAGED)


def _messages(source: BinaryIO) -> Iterator[bytes]:
    """Whole mebibytes, however a pipe delivers them, so that a seed always does the same damage."""
    is_first = True
    while True:
        parts, missing = [], MIB
        while missing and (part := source.read(missing)):
            parts.append(part)
            missing -= len(part)
        # An empty file is one empty message, which can be lost like any other.
        if parts or is_first:
            yield b"".join(parts)
        if missing:
            return
        is_first = False
