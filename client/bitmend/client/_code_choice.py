"""A code as a caller names it, made ready for a request."""

import json
from pathlib import Path

from bitmend.client._errors import InputError
from bitmend.v1 import code_pb2

_MAX_DEFINITION_BYTES = 1 << 20


def code_choice(code: str | None) -> code_pb2.CodeChoice:
    """A name, or `@file.json`, which is read here because a server opens no caller's path."""
    code = (code or "").strip()
    if not code.startswith("@"):
        return code_pb2.CodeChoice(name=code)
    path = code[1:]
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(_MAX_DEFINITION_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the code file {path!r}: {reason}") from None
    if len(raw) > _MAX_DEFINITION_BYTES:
        raise InputError(f"{path!r} is over 1 MiB, which no code definition is")
    try:
        return code_pb2.CodeChoice(definition_json=raw.decode(json.detect_encoding(raw)))
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path!r} is not Unicode text (at byte {error.start}); save it as UTF-8"
        ) from None
