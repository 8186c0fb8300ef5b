"""`bitmend receive`: files out of a channel."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from typing import Annotated

import typer
from rich.text import Text

from bitmend._base.errors import DataLossError, StateError
from bitmend._base.text import parse_name
from bitmend._base.units import format_size
from bitmend.cli._connect import ServerOption, connect
from bitmend.cli._exit import DAMAGED
from bitmend.cli._files import is_stdout, open_output
from bitmend.cli._output import JsonOption, console, print_json
from bitmend.cli.transfer import _options as flags
from bitmend.cli.transfer._receive_sinks import FileSink, StreamSink
from bitmend.cli.transfer._views import headline, progress_bar, report_rows, table
from bitmend.client import FileEnd, Inbox, Message

app = typer.Typer()


@app.command()
def receive(
    name: flags.ChannelName,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="OUT", help="Write the file here.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Go on after one file, as OUT.1, OUT.2 and so on.")
    ] = False,
    rest: Annotated[
        bool, typer.Option("--rest", help="Accept a file whose start another consumer took.")
    ] = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take a file out of a channel, waiting for one if need be.

    If this is stopped, run it again with the same OUT, and it goes on where it was. Without -o the
    file goes to standard output, or with --json nowhere.
    """
    name = parse_name(name, kind="channel")
    if output is None and not as_json:
        output = "-"
    to_stdout = is_stdout(output)

    def show(message: Message) -> None:
        advance(len(message.salvage()))
        if as_json:
            place = {"type": "message", "file": message.file, "offset": message.offset}
            print_json(place | asdict(message.report), stderr=to_stdout)

    with (
        _open_sink(output, name, follow) as sink,
        connect(server) as client,
        client.receive(name, auto_acknowledge=False) as inbox,
    ):
        takes_rest = rest or (follow and not isinstance(sink, FileSink))
        while True:
            with progress_bar(None, wanted=not (to_stdout or as_json)) as advance:
                end, skipped_bytes = _take_file(inbox, sink, show, takes_rest=takes_rest)
            is_sound = sink.holds(end.crc32c)
            suffix = ".damaged" if not is_sound else "" if end.complete else ".incomplete"
            path = sink.publish(suffix=suffix)
            inbox.acknowledge()
            sink.forget()
            if not is_sound:
                raise DataLossError(
                    f"what an earlier run stored has changed on disk since; the result is in {path}"
                )
            if as_json:
                facts = {"type": "summary", "file": end.file, "complete": end.complete}
                facts |= {"skipped_bytes": skipped_bytes, "path": path}
                print_json(facts | asdict(end.report), stderr=to_stdout)
            else:
                _print_end(end, skipped_bytes, path, stderr=to_stdout)
            if not follow:
                break
    if not end.report.intact:
        raise typer.Exit(DAMAGED)


@contextmanager
def _open_sink(output: str | None, channel: str, follow: bool) -> Iterator[StreamSink]:
    with ExitStack() as stack:
        if output is None:
            yield StreamSink(None)
        elif is_stdout(output) or (os.path.exists(output) and not os.path.isfile(output)):
            yield StreamSink(stack.enter_context(open_output(output)))
        else:
            yield stack.enter_context(
                closing(FileSink(output, channel=channel, keep_earlier=follow))
            )


def _take_file(
    inbox: Inbox, sink: StreamSink, show: Callable[[Message], None], *, takes_rest: bool
) -> tuple[FileEnd, int]:
    """Write a file up to its end, which stays unacknowledged. Also counts the bytes skipped."""
    item, skipped_bytes = next(inbox), 0
    key = f"{inbox.channel_uid}-{item.file}"
    if not sink.begin(key, item.offset):
        if not takes_rest:
            raise StateError(
                f"cannot give the whole file: an earlier consumer took its first {item.offset} "
                "bytes.\nRun again with that consumer's -o to go on, or with --rest for the rest "
                "alone. Nothing was taken."
            )
        skipped_bytes = item.offset
        sink.begin(f"{key}-rest", 0)
    while isinstance(item, Message):
        sink.write(item.salvage())
        show(item)
        if not inbox.buffered:
            sink.secure()
            inbox.acknowledge()
        item = next(inbox)
    sink.secure()
    return item, skipped_bytes


def _print_end(end: FileEnd, skipped_bytes: int, path: str | None, *, stderr: bool) -> None:
    out, notes = console(stderr=stderr), {}
    if skipped_bytes:
        notes["missing"] = f"the first {skipped_bytes:,} bytes, which an earlier consumer took"
    if path:
        notes["file"] = path
    if not end.complete:
        title = Text(
            f"incomplete: the sender was cut off after {format_size(end.offset)}", "bold red"
        )
    elif skipped_bytes:
        title = Text(f"the last {end.offset - skipped_bytes:,} bytes of a file that arrived ")
        title += end.report.outcome
    else:
        title = headline(end.report)
    out.print(title, soft_wrap=True)
    out.print(table(report_rows(end.report) | notes), soft_wrap=True)
