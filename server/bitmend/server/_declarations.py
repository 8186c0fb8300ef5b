"""The channels and memories that a configuration file declares."""

from collections.abc import Mapping

from bitmend.server._config import Declaration
from bitmend.server._sources import Value

DECLARED_KINDS: tuple[str, ...] = ()


def read_declarations(file: Mapping[str, Value]) -> tuple[Declaration, ...]:
    return ()
