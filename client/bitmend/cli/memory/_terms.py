"""The arguments and turns of phrase that the `memory` commands share."""

from typing import Annotated

import typer

from bitmend._base.errors import InputError
from bitmend._base.text import quoted
from bitmend._base.units import parse_size

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The memory.")]
SizeOption = Annotated[
    str, typer.Option("--size", metavar="SIZE", help="Data bytes in 4 KiB pages, as in 64MiB.")
]
CodeOption = Annotated[
    str,
    typer.Option(
        "--code", metavar="CODE", help="A SEC-DED code with 16, 32 or 64 data bits, or @file.json."
    ),
]

# Each unit, its seconds, and the seconds from which it is used.
_TIME_UNITS = (
    ("years", 365.25 * 86400, 2 * 365.25 * 86400),
    ("days", 86400, 2 * 86400),
    ("h", 3600, 3600),
    ("min", 60, 600),
    ("s", 1, 1),
    ("ms", 1e-3, 1e-3),
    ("us", 1e-6, 0),
)


def address_from(text: str) -> int:
    try:
        return parse_size(text)
    except InputError:
        raise InputError(f"{quoted(text)} is not an address such as 4096, 0x1000 or 4KiB") from None


def upset_rate_from(text: str) -> float:
    # Imported here because it brings NumPy, which the commands that only call a server can skip.
    from bitmend.memory import parse_upset_rate

    return parse_upset_rate(text)


def time_unit(seconds: float) -> tuple[str, float]:
    return next((unit, scale) for unit, scale, start in _TIME_UNITS if seconds >= start)


def format_time(seconds: float) -> str:
    unit, scale = time_unit(seconds)
    return f"{three_digits(seconds / scale)} {unit}"


def three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
