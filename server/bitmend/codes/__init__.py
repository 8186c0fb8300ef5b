"""Single-error-correcting codes: what a code is, and how to encode, decode and study one."""

from bitmend._base.errors import InputError
from bitmend.codes._code import Code, Decoded, Status
from bitmend.codes._definition import MAX_DEFINITION_BYTES, parse_code
from bitmend.codes._families import parity_bits
from bitmend.codes._names import DEFAULT_CODE, get_code, list_codes

__all__ = [
    "DEFAULT_CODE",
    "MAX_DEFINITION_BYTES",
    "Code",
    "Decoded",
    "InputError",
    "Status",
    "get_code",
    "list_codes",
    "parity_bits",
    "parse_code",
]
