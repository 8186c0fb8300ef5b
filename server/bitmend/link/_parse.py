"""The fault language: tc-netem's words, and a few more for faults in single bits."""

import difflib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from bitmend._base.errors import InputError
from bitmend._base.text import quoted
from bitmend._base.units import parse_duration, parse_quantity
from bitmend.link._faults import (
    BitGilbertElliott,
    Burst,
    Chance,
    Delay,
    Faults,
    FourStateLoss,
    GilbertElliottLoss,
)

MAX_TEXT_CHARACTERS = 150_000
_MAX_CACHED_CHARACTERS = 1024

_NUMBER = re.compile(r"((?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:e[-+]?[0-9]{1,3})?)(%?)")
_RATE_PREFIXES = {"": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("i", 1024))
}
_BITS_PER_S = {"": 1} | {
    prefix + unit: scale * bits
    for prefix, scale in _RATE_PREFIXES.items()
    for unit, bits in (("bit", 1), ("bit/s", 1), ("bps", 8))
}
_SPACED_UNIT = re.compile(r"(?<=[0-9]) (?=%|(?:[nuµμm]?s(?:ecs?)?|(?:[kmgt]i?)?(?:bit|bps))\b)")
_ONLY_IN_NETEM = ("ecn", "slot")


def parse_probability(text: str) -> float:
    """A fraction such as `1e-4`, or a percentage with its `%`."""
    return _share(text.strip().lower(), bare_is_percent=False)


def _share(word: str, *, bare_is_percent: bool) -> float:
    match = _NUMBER.fullmatch(word)
    if match:
        # Decimal, so that 0.7% is exactly the number that 0.007 is.
        value = Decimal(match[1]).scaleb(-2 if match[2] or bare_is_percent else 0)
        if value <= 1:
            return float(value)
    if bare_is_percent:
        raise InputError(f"{quoted(word)} is not a percentage from 0 to 100, such as 0.5%")
    raise InputError(f"{quoted(word)} is not a probability from 0 to 1, such as 1e-4 or 0.01%")


def _percentage(word: str) -> float:
    return _share(word, bare_is_percent=True)


def _whole(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,30}", word):
        raise InputError(f"{quoted(word)} is not a whole number from 0 up")
    return int(word)


def _tidy(value: float) -> float:
    """Without the rounding error that multiplying by a unit leaves in the last digit."""
    return float(f"{value:.15g}")


def _time(word: str) -> float:
    return _tidy(parse_duration(word))


def _rate(word: str) -> float:
    expected = "a rate such as 10mbit (bits a second) or 1mbps (bytes a second)"
    return _tidy(parse_quantity(word, _BITS_PER_S, expected=expected))


def _same(value: object) -> object:
    return value


class _Clause(NamedTuple):
    """A clause with a fixed list of arguments, of which the first `required` must be there."""

    arguments: str
    field: str
    build: Callable[..., object]
    readers: Sequence[Callable[[str], object]]
    required: int = 1


def _chance(field: str) -> _Clause:
    return _Clause("PCT [CORR]", field, Chance, [_percentage] * 2)


_CLAUSES = {
    "ber": _Clause("P", "ber", _same, [parse_probability]),
    "ber gemodel": _Clause(
        "P R BAD [GOOD]", "ber_gemodel", BitGilbertElliott, [parse_probability] * 4, 3
    ),
    "burst": _Clause("P BITS", "burst", Burst, [parse_probability, _whole], 2),
    "corrupt": _chance("corrupt"),
    "truncate": _chance("truncate"),
    "loss": _chance("loss"),
    "loss random": _chance("loss"),
    "loss gemodel": _Clause(
        "P [R [1-H [1-K]]]", "loss", GilbertElliottLoss.with_defaults, [_percentage] * 4
    ),
    "loss state": _Clause(
        "P13 [P31 [P32 [P23 [P14]]]]", "loss", FourStateLoss.with_defaults, [_percentage] * 5
    ),
    "delay": _Clause("TIME [JITTER [CORR]]", "delay", Delay, [_time, _time, _percentage]),
    "distribution": _Clause("uniform|normal|pareto|paretonormal", "distribution", _same, [str]),
    "duplicate": _chance("duplicate"),
    "reorder": _chance("reorder"),
    "gap": _Clause("N", "reorder_gap", _same, [_whole]),
    "rate": _Clause("RATE", "rate_bits_per_s", _same, [_rate]),
    "limit": _Clause("N", "limit", _same, [_whole]),
    "seed": _Clause("N", "seed", _same, [_whole]),
}
_KEYWORDS = [*(name for name in _CLAUSES if " " not in name), "flip", "drop-at"]
_SYNONYMS = {"latency": "delay", "drop": "loss"}  # tc takes these too


def parse_faults(text: str) -> Faults:
    """Read a fault specification. Empty text, or `none`, is a clean link."""
    if len(text) > MAX_TEXT_CHARACTERS:
        raise InputError(f"faults: the text is longer than {MAX_TEXT_CHARACTERS} characters")
    return _parse_cached(text) if len(text) <= _MAX_CACHED_CHARACTERS else _parse(text)


def _parse(text: str) -> Faults:
    fields: dict[str, Any] = {}
    flips: set[tuple[int, int]] = set()
    drops: set[int] = set()
    for name, words in _split_clauses(_split_words(text)):
        try:
            if name == "flip":
                flips.update(_flips(words))
            elif name == "drop-at":
                drops.update(map(_whole, _entries(words, usage="drop-at D[,D...]")))
            elif (field := _CLAUSES[name].field) in fields:
                raise InputError("it is given twice")
            else:
                fields[field] = _build(name, words)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if "distribution" in fields:
        delay = fields.get("delay", Delay())
        fields["delay"] = replace(delay, distribution=fields.pop("distribution"))
    if "reorder_gap" in fields and "reorder" not in fields:
        raise InputError("gap belongs to reorder, as in 'delay 10ms reorder 25% gap 5'")
    return Faults(flips=frozenset(flips), drops=frozenset(drops), **fields)


_parse_cached = lru_cache(maxsize=256)(_parse)


def _split_words(text: str) -> list[str]:
    text = " ".join(text.removeprefix("\N{BYTE ORDER MARK}").lower().split())
    text = re.sub(r" ?[,;] ?(?=[a-z]|$)", " ", text)  # punctuation between clauses
    text = re.sub(r" ?([,:]) ?", r"\1", text)
    words = _SPACED_UNIT.sub("", text).split()
    return [] if words == ["none"] else [_SYNONYMS.get(word, word) for word in words]


def _split_clauses(words: list[str]) -> list[tuple[str, list[str]]]:
    clauses: list[tuple[str, list[str]]] = []
    for word in words:
        if word in _KEYWORDS:
            clauses.append((word, []))
            continue
        if not clauses:
            raise _unknown_clause(word)
        name, arguments = clauses[-1]
        if not arguments and f"{name} {word}" in _CLAUSES:
            clauses[-1] = (f"{name} {word}", [])
        elif arguments and word[0].isalpha():
            raise _unknown_clause(word)
        else:
            arguments.append(word)
    return clauses


def _unknown_clause(word: str) -> InputError:
    if word in _ONLY_IN_NETEM:
        return InputError(f"netem's {quoted(word)} is not supported")
    if close := difflib.get_close_matches(word[:40], _KEYWORDS, n=1):
        return InputError(f"{quoted(word)} is not a fault; did you mean '{close[0]}'?")
    return InputError(f"{quoted(word)} is not a fault; use {', '.join(_KEYWORDS)}")


def _build(name: str, words: list[str]) -> object:
    clause = _CLAUSES[name]
    values = [read(word) for read, word in zip(clause.readers, words, strict=False)]
    if name == "rate" and len(words) > 1:
        raise InputError("netem's packet overhead, cell size and cell overhead are not supported")
    if not clause.required <= len(words) <= len(clause.readers):
        problem = "too few values" if len(words) < clause.required else "too many values"
        raise InputError(f"{problem}; write '{name} {clause.arguments}'")
    return clause.build(*values)


def _entries(words: list[str], *, usage: str) -> list[str]:
    if not words:
        raise InputError(f"too few values; write '{usage}'")
    return ",".join(words).split(",")


def _flips(words: list[str]) -> Iterator[tuple[int, int]]:
    usage = "flip D:B[,B...]"
    datagram = None
    for entry in _entries(words, usage=usage):
        before, colon, bit = entry.rpartition(":")
        if colon:
            datagram = _whole(before)
        if datagram is None:
            raise InputError(f"{quoted(entry)} names no datagram; write '{usage}'")
        yield datagram, _whole(bit)
