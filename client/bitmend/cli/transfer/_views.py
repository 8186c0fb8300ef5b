"""Transfers as people read them: a progress bar while one runs, and a report at its end."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from bitmend._base.text import counted, printable
from bitmend._base.units import format_size
from bitmend.cli._output import console
from bitmend.client import Outcome, Report

_STYLES = {
    Outcome.CLEAN: "bold green",
    Outcome.CORRECTED: "bold green",
    Outcome.UNCORRECTABLE: "bold red",
    Outcome.LOST: "bold red",
}
_RANGES_SHOWN = 3


@contextmanager
def progress_bar(
    total_bytes: int | None, *, wanted: bool = True
) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts bytes. The bar is only for a terminal, and leaves no trace."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich import progress

    with progress.Progress(
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total_bytes)
        yield lambda size_bytes: bar.advance(task, size_bytes)


def headline(report: Report) -> Text:
    size = format_size(report.payload_bytes)
    detail = f"{size}, every byte verified"
    if not (report.intact or report.payload_bytes):
        detail = "the empty file did not arrive whole"
    elif not report.intact:
        damaged = sum(each.length for each in report.damaged_ranges)
        detail = f"{damaged:,} of {counted(report.payload_bytes, 'byte')} cannot be trusted"
    return Text.assemble((report.outcome.value, _STYLES[report.outcome]), f": {detail}")


def blocks_line(blocks: Report.Blocks) -> str:
    return (
        f"{blocks.total:,}: {blocks.clean:,} clean, {blocks.corrected:,} corrected, "
        f"{blocks.uncorrectable:,} uncorrectable"
    )


def frames_line(frames: Report.Frames) -> str:
    parts = (
        (frames.sent, "sent"),
        (frames.resent or None, "resent"),
        (frames.lost, "lost"),
        (frames.failed_crc, "failed their CRC"),
        (frames.combined or None, "saved by combining"),
    )
    return ", ".join(f"{number:,} {what}" for number, what in parts if number is not None)


def faults_line(link: object) -> str:
    """What a link did, from `Report.Injected` or `Channel.Link`."""
    counts = {name: getattr(link, name) for name in Report.Injected.__slots__}
    parts = [f"{counted(counts.pop('bit_flips'), 'bit')} flipped"]
    parts.append(f"{counted(counts.pop('dropped'), 'datagram')} dropped")
    return ", ".join(parts + [f"{number:,} {what}" for what, number in counts.items() if number])


def sender_rows(
    payload_bytes: int, wire_bytes: int, injected: Report.Injected, seed: int | None
) -> dict[str, str]:
    share = f", {payload_bytes / wire_bytes:.1%} of it payload" if wire_bytes else ""
    return {
        "link": f"{faults_line(injected)} (seed {seed})",
        "wire": format_size(wire_bytes) + share,
    }


def report_rows(report: Report) -> dict[str, str]:
    rows = {"blocks": blocks_line(report.blocks), "frames": frames_line(report.frames)}
    if report.injected and report.wire_bytes is not None:
        rows |= sender_rows(report.payload_bytes, report.wire_bytes, report.injected, report.seed)
    if ranges := report.damaged_ranges:
        spans = [f"{r.offset}-{r.offset + r.length - 1}" for r in ranges[:_RANGES_SHOWN]]
        more = len(ranges) - len(spans)
        rows["damaged"] = f"bytes {', '.join(spans)}" + (
            f" and {more:,} more (--json)" * (more > 0)
        )
    return rows


def table(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"  {name:{width}}  {printable(value)}" for name, value in rows.items())


def print_report(out: Console, report: Report) -> None:
    out.print(headline(report), soft_wrap=True)
    out.print(table(report_rows(report)), soft_wrap=True)
