"""Lists of words on standard input, however they were saved."""

import codecs
import io
from collections.abc import Callable, Iterator
from typing import BinaryIO, TypeVar

from bitmend._base.errors import InputError
from bitmend._base.text import encoding_of
from bitmend.cli._files import open_input
from bitmend.codes import MAX_WORD_CHARACTERS

_Answer = TypeVar("_Answer")
_CHUNK_BYTES = 1 << 16


def each_word(word: str, answer: Callable[[str], _Answer]) -> Iterator[_Answer]:
    """The answer to the word, or for `-` to each line as it arrives. Blank lines are skipped."""
    if word != "-":
        yield answer(word)
        return
    with open_input("-") as file:
        for number, line in enumerate(_lines(file), 1):
            try:
                if "\N{REPLACEMENT CHARACTER}" in line:
                    raise InputError("this is not Unicode text; save it as UTF-8")
                # A spreadsheet saves an empty row as commas or semicolons.
                if line.strip().strip(",; \t") or len(line) > MAX_WORD_CHARACTERS:
                    yield answer(line)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None


def _lines(file: BinaryIO) -> Iterator[str]:
    """An overlong line is the last, and is cut short while still too long to be a word."""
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
