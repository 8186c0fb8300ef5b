"""The services that a server offers."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias

from bitmend.server import _memory_service
from bitmend.server._context import ServiceContext

OpenService: TypeAlias = Callable[[ServiceContext], AbstractAsyncContextManager[object]]

# Each service's name in the .proto files, and what opens its servicer.
SERVICES: dict[str, OpenService] = {
    # One line for each service.
    "bitmend.v1.MemoryService": _memory_service.open_service,
}
