"""The working of a word, as people read it."""

from collections.abc import Iterable, Sequence

from rich.text import Text

from bitmend.cli._output import console
from bitmend.cli.code._triangle import triangle
from bitmend.codes import Code, Decoded, Explanation, Status

_STYLES = {Status.CLEAN: "green", Status.CORRECTED: "green", Status.UNCORRECTABLE: "bold red"}


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Labelled values, each on one line however long, so that a word can be copied whole."""
    rows = [(label, value) for label, value in fields if value is not None]
    width = max(len(label) for label, _ in rows) + 2
    out = console()
    for label, value in rows:
        shown = value if isinstance(value, Text) else str(value)
        out.print(Text.assemble((label.ljust(width), "dim"), shown), soft_wrap=True)


def print_columns(rows: Sequence[Sequence[object]], *, align: str) -> None:
    """A table under its first row. `align` has a `<` or a `>` for each column."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = (
        "  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)).rstrip()
        for row in cells
    )
    console().print(head, style="bold", soft_wrap=True)
    print("\n".join(body), flush=True)


def with_hex(word: str | None) -> str | None:
    if word is None or len(word) <= 8:
        return word
    return f"{word}  (0x{int(word, 2):0{-(-len(word) // 4)}X})"


def verdict(status: Status, position: int | None) -> str:
    return str(status) if position is None else f"{status} at position {position}"


def decoded_json(code: Code, decoded: Decoded) -> dict[str, object]:
    return {
        "status": str(decoded.status),
        "data": None if decoded.data is None else f"{decoded.data:0{code.k}b}",
        "codeword": None if decoded.codeword is None else f"{decoded.codeword:0{code.n}b}",
        "position": decoded.position,
        "syndrome": decoded.syndrome,
    }


def print_decoded(code: Code, working: Explanation) -> None:
    digits = code.r - (working.overall_parity_failed is not None)
    syndrome = f"{working.syndrome:0{digits}b} = {working.syndrome}"
    if working.overall_parity_failed is not None:
        syndrome += (
            f", and the overall parity {'fails' if working.overall_parity_failed else 'holds'}"
        )
    print_fields(
        [
            ("code", working.code),
            ("bit order", working.bit_order),
            ("received", with_hex(working.word)),
            ("syndrome", syndrome),
            ("status", Text(verdict(working.status, working.position), _STYLES[working.status])),
            ("codeword", with_hex(working.codeword)),
            ("data", with_hex(working.data)),
        ]
    )


def print_working(code: Code, working: Explanation) -> None:
    out = console()
    doing = "encoding a dataword" if working.kind == "dataword" else "decoding a received word"
    out.print(f"{working.code}: {doing}", style="bold")
    out.print(f"Bit order: {working.bit_order}", style="dim", soft_wrap=True)
    is_triangle = code.family == "triangular"
    rows = _grid(working, with_checks=not is_triangle)
    margin = max(len(label) for label, _, _ in rows) + 1
    cell = max(len(bit.name) for bit in working.bits) + 1
    fit = max(8, (out.width - margin - max(len(note) for _, _, note in rows) - 2) // cell)
    # A wide word is cut into bands of even width, with the notes after the last.
    bands = -(-len(working.bits) // fit)
    step = -(-len(working.bits) // bands)
    for start in range(0, len(working.bits), step):
        out.print()
        for label, cells, note in rows:
            line = Text.assemble((label.ljust(margin), "dim"))
            for text in cells[start : start + step]:
                line += Text.assemble(" " * (cell - len(text)), text)
            if start + step >= len(cells):
                line += Text.assemble("  ", note)
            line.rstrip()
            out.print(line, soft_wrap=True)
    out.print()
    if is_triangle:
        for line in (*triangle(working, width=out.width), Text()):
            out.print(line, soft_wrap=True)
    for number, step_text in enumerate(working.steps, 1):
        style = _STYLES[working.status] if number == len(working.steps) else None
        out.print(f"{number:2}. {step_text}", style=style, soft_wrap=True)


def working_in_a_line(working: Explanation) -> str:
    if working.kind == "dataword":
        digits = dict(zip(working.bits, working.word, strict=True))
        checks = " ".join(f"{bit.name}={digit}" for bit, digit in digits.items() if bit.is_check)
        return f"{working.data}: {checks}, codeword {working.codeword}"
    failed = " ".join(check.name for check in working.checks if check.failed) or "none"
    data = "" if working.data is None else f", data {working.data}"
    return (
        f"{working.word}: failed checks {failed}, syndrome {working.syndrome}, "
        f"{verdict(working.status, working.position)}{data}"
    )


def _grid(working: Explanation, *, with_checks: bool) -> list[tuple[str, list[Text], Text]]:
    """Rows of a label, a cell for each bit, and a note."""
    columns = list(zip(working.bits, working.word, strict=True))

    def word(digits: str) -> list[Text]:
        pairs = zip(working.bits, digits, strict=True)
        return [Text(d, "reverse" if b.position == working.position else "bold") for b, d in pairs]

    rows = [
        ("position", [Text(str(bit.position), "dim") for bit in working.bits], Text()),
        ("bit", [Text(bit.name, "cyan" if bit.is_check else "") for bit in working.bits], Text()),
    ]
    encoding = working.kind == "dataword"
    if encoding:
        rows.append(("data", [Text("?" if bit.is_check else d) for bit, d in columns], Text()))
    else:
        rows.append(("received", word(working.word), Text()))
    for check in working.checks if with_checks else ():
        covers = set(check.covers)
        cells = [
            Text(digit, "cyan" if bit.position == check.position else "")
            if bit.position in covers
            else Text(".", "dim")
            for bit, digit in columns
        ]
        note = Text("FAILS", "bold red") if check.failed else Text("holds", "green")
        rows.append((f"check {check.name}", cells, Text() if encoding else note))
    if working.codeword is not None:
        label = "corrected" if working.status is Status.CORRECTED else "codeword"
        rows.append((label, word(working.codeword), Text()))
    if working.position is not None:
        marks = [Text("^" if bit.position == working.position else "") for bit in working.bits]
        rows.append(("", marks, Text()))
    return rows
