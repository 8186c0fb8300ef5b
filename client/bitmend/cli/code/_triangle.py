"""A word of a triangular code, drawn as its triangle."""

from rich.text import Text

from bitmend.codes import Check, Explanation

_CAPTION = "Each check bit ends a row. It covers that row and the column above itself."
_FAILS = Text("FAILS", "bold red")
_HOLDS = Text("holds", "green")


def triangle(working: Explanation, *, width: int) -> list[Text]:
    """The lines of the drawing. Its cells name their bits if the width allows."""
    lines = _draw(working, with_names=True)
    if max(map(len, lines)) > width:
        lines = _draw(working, with_names=False)
    caption = [Text(_CAPTION, "dim")]
    if working.position is not None:
        caption.append(Text("The failing checks point to the bit in brackets.", "dim"))
    return [*caption, Text(), *lines]


def _rows(checks: tuple[Check, ...]) -> list[list[int | None]]:
    """The position in each cell, or None where a shortened code has no bit.

    A data bit lies in the row of one of its two checks, and above the other.
    """
    rows: list[list[int | None]] = []
    for row, check in enumerate(checks):
        shared = (set(check.covers) & set(below.covers) for below in checks[:row:-1])
        rows.append([*(min(positions, default=None) for positions in shared), check.position])
    return rows


def _draw(working: Explanation, *, with_names: bool) -> list[Text]:
    name_width = max(len(bit.name) for bit in working.bits)
    cells: dict[int | None, Text] = {}
    for bit, digit in zip(working.bits, working.word, strict=True):
        text = f"{bit.name}={digit}".rjust(name_width + 2) if with_names else digit
        if bit.position == working.position:
            cells[bit.position] = Text(f"[{text}]", "reverse")
        else:
            cells[bit.position] = Text(f" {text} ", "cyan" if bit.is_check else "")
    cell_width = len(cells[working.bits[0].position])
    cells[None] = Text(". ".rjust(cell_width), "dim")

    lines = []
    for check, row in zip(working.checks, _rows(working.checks), strict=True):
        label = Text(f"check {check.name:<{name_width}} ", "dim")
        line = Text.assemble(label, *(cells[position] for position in row))
        if working.kind == "received":
            line.append(" " * (cell_width * (len(working.checks) - len(row)) + 1))
            line.append(_FAILS if check.failed else _HOLDS)
        line.rstrip()
        lines.append(line)
    return lines
