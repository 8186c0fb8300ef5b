"""Lists of words on standard input, however they were saved."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, TypeVar

from bitmend._base.errors import InputError
from bitmend._base.text import encoding_of
from bitmend.cli._files import open_input
from bitmend.codes import MAX_WORD_CHARACTERS

_Answer = TypeVar("_Answer")
_CHUNK_BYTES = 1 << 16
_COMMENT = re.compile(r"#|//")


def each_word(word: str, answer: Callable[[str], _Answer]) -> Iterator[_Answer]:
    """The answer to the word, or for `-` to each line as it arrives.

    Blank lines are skipped, and so is all that follows `#` or `//` on a line.
    """
    if word != "-":
        yield answer(word)
        return
    with open_input("-") as file:
        for number, line in enumerate(_lines(file), 1):
            try:
                if len(line) > MAX_WORD_CHARACTERS:
                    raise InputError(f"a line has at most {MAX_WORD_CHARACTERS:,} characters")
                text = _COMMENT.split(line, maxsplit=1)[0]
                if "\N{REPLACEMENT CHARACTER}" in text:
                    raise InputError("this is not Unicode text; save it as UTF-8")
                # A spreadsheet saves an empty row as commas or semicolons.
                if text.strip().strip(",; \t"):
                    yield answer(text)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None


def _lines(file: BinaryIO) -> Iterator[str]:
    """The lines as they arrive. Reading stops at one that is too long, after giving its start."""
    chunk = b""
    while len(chunk) < 4 and b"\n" not in chunk and (more := file.read(_CHUNK_BYTES)):
        chunk += more
    characters = codecs.getincrementaldecoder(encoding_of(chunk))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    rest = ""
    while True:
        *lines, rest = (rest + decoder.decode(chunk, final=not chunk)).split("\n")
        yield from lines
        if not chunk or len(rest) > MAX_WORD_CHARACTERS:
            yield rest
            return
        chunk = file.read(_CHUNK_BYTES)
