from typing import Any

from numpy.typing import NDArray

def instruction_set() -> str: ...
def use_portable(portable: bool, /) -> None: ...
def plan_planes(columns: NDArray[Any], k: int, invert: int, tag: int, /) -> object: ...
def encode_frames(
    plan: object,
    headers: NDArray[Any],
    source: NDArray[Any],
    source_starts: NDArray[Any],
    out: NDArray[Any],
    out_starts: NDArray[Any],
    /,
) -> None: ...
def decode_frames(
    plan: object | None,
    buffer: NDArray[Any],
    starts: NDArray[Any],
    lengths: NDArray[Any],
    table: NDArray[Any],
    payloads: NDArray[Any],
    width: int,
    events: NDArray[Any],
    /,
) -> int: ...
def word_checks(table: memoryview, data: memoryview, checks: memoryview, /) -> None: ...
def faulty_words(
    table: memoryview, data: memoryview, checks: memoryview, indices: memoryview, /
) -> int: ...
