"""`explain` under a triangular code."""

import random
import re

import pytest

from bitmend.codes import get_code


def drawn(cli, name, word, *flags, columns=200):
    """The digits of each row, with None for an empty cell; each row's note; and the lines."""
    output = cli("code", "explain", name, word, *flags, env={"COLUMNS": str(columns)}).stdout
    lines = [line for line in output.splitlines() if line.startswith("check ")]
    cells = [re.findall(r"(?<![\w])[01.](?![\w=])", line) for line in lines]
    return cells, [line.split()[-1] for line in lines], lines


@pytest.mark.parametrize("columns", [200, 40])
@pytest.mark.parametrize("name", ["triangular-6-3", "triangular-13-8-odd", "triangular-28-21"])
def test_every_check_can_be_recounted_along_its_row_and_column(cli, name, columns):
    code, rng = get_code(name), random.Random(1)
    for _ in range(5):
        word = f"{rng.getrandbits(code.n):0{code.n}b}"
        rows, notes, lines = drawn(cli, name, word, columns=columns)
        assert [len(row) for row in rows] == list(range(code.r, 0, -1))
        assert "".join(cell for row in rows for cell in row[:-1]).rstrip(".") == word[code.r :]
        assert "".join(row[-1] for row in reversed(rows)) == word[: code.r]
        for number, row in enumerate(rows):
            ones = [*row, *(above[len(row) - 1] for above in rows[:number])].count("1")
            assert notes[number] == ("holds" if ones % 2 == name.endswith("-odd") else "FAILS")
        assert max(map(len, lines)) <= columns
        assert drawn(cli, name, word[::-1], "--reverse", columns=columns)[2] == lines


def test_the_corrected_bit_alone_is_in_brackets(cli):
    for position, cell in ((4, "d4=1"), (7, "c1=1")):
        lines = drawn(cli, "triangular-10-6", f"{1 << position:010b}")[2]
        assert re.findall(r"\[(.*?)\]", "".join(lines)) == [cell]
