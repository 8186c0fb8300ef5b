"""The parts that requests of several services have in common: codes, pages, masks and times."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from google.protobuf.duration_pb2 import Duration
from google.protobuf.field_mask_pb2 import FieldMask
from google.protobuf.message import Message

from bitmend._base.errors import InputError
from bitmend._base.text import quoted
from bitmend.codes import DEFAULT_CODE, Code, get_code, parse_code
from bitmend.v1 import code_pb2

DEFAULT_PAGE_SIZE = 100
MAX_PAGE_SIZE = 500

_TOKEN_PREFIX = "after:"
_parse_code = lru_cache(maxsize=16)(parse_code)


def code_from_proto(choice: code_pb2.CodeChoice) -> Code:
    if choice.WhichOneof("choice") == "definition_json":
        return _parse_code(choice.definition_json)
    return get_code(choice.name or DEFAULT_CODE)


def page_of(names: Iterable[str], *, page_size: int, page_token: str) -> tuple[list[str], str]:
    """One page of the names in sorted order, and the next page's token ('' after the last).

    A token holds a name and not a position, so that creating and deleting shift nothing.
    """
    if page_size < 0:
        raise InputError(f"page_size is {page_size}, and cannot be negative")
    if page_token and not page_token.startswith(_TOKEN_PREFIX):
        raise InputError(f"{quoted(page_token)} is not a page_token that this server gave out")
    size = min(page_size or DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE)
    last = page_token.removeprefix(_TOKEN_PREFIX)
    rest = sorted(name for name in names if name > last)
    return rest[:size], _TOKEN_PREFIX + rest[size - 1] if len(rest) > size else ""


def fields_to_update(mask: FieldMask, resource: Message, *, mutable: Collection[str]) -> set[str]:
    """The fields that an update changes. No mask means those that are set, and `*` means all."""
    if not mask.paths:
        return {field.name for field, _ in resource.ListFields() if field.name in mutable}
    if list(mask.paths) == ["*"]:
        return set(mutable)
    for path in mask.paths:
        if path not in mutable:
            raise InputError(
                f"update_mask names {quoted(path)}, but only {', '.join(mutable)} can be changed"
            )
    return set(mask.paths)


def seconds_of(duration: Duration) -> float:
    return duration.ToNanoseconds() / 1e9
