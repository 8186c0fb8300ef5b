"""`bitmend send`: a file into a channel."""

from dataclasses import asdict

import typer
from rich.text import Text

from bitmend._base.text import parse_name
from bitmend._base.units import format_size
from bitmend.cli._connect import ServerOption, connect
from bitmend.cli._exit import DAMAGED
from bitmend.cli._files import open_input
from bitmend.cli._output import JsonOption, console, print_json
from bitmend.cli.transfer import _options as flags
from bitmend.cli.transfer._progress import ProgressBar, waiting_notes
from bitmend.cli.transfer._views import frames_line, print_report, sender_rows, table

app = typer.Typer()


@app.command()
def send(
    name: flags.ChannelName,
    file: flags.InputFile,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send a file into a channel, and wait until its receiving end holds all of it.

    A file larger than the channel's buffer needs a `bitmend receive` at the other end. From a pipe,
    each write goes out as it comes.
    """
    with (
        open_input(file) as source,
        connect(server) as client,
        ProgressBar(wanted=not source.isatty()) as bar,
    ):
        progress = bar.callback or waiting_notes(parse_name(name, kind="channel"))
        summary = client.send_file(name, source, progress=progress)

    if as_json:
        fields = asdict(summary)
        unknown = dict.fromkeys(("outcome", "blocks", "damaged_ranges"))
        print_json((fields.pop("report") or unknown) | fields)
    elif summary.report:
        print_report(console(), summary.report)
    else:
        size = format_size(summary.payload_bytes)
        verdict = Text.assemble(("delivered", "bold green"), f": the peer has verified all {size}")
        if not summary.intact:
            verdict = Text.assemble(("damaged", "bold red"), f": the peer lacks some of the {size}")
        rows = sender_rows(
            summary.payload_bytes, summary.wire_bytes, summary.injected, summary.seed
        )
        console().print(verdict, soft_wrap=True)
        console().print(table({"frames": frames_line(summary.frames)} | rows), soft_wrap=True)
    if not summary.intact:
        raise typer.Exit(DAMAGED)
