"""The services that a server offers."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias

from bitmend.server._context import ServiceContext
from bitmend.server.services import (
    _channel_service,
    _codec_service,
    _memory_service,
    _transport_service,
)

OpenService: TypeAlias = Callable[[ServiceContext], AbstractAsyncContextManager[object]]

# Each service's name in the .proto files, and what opens its servicer.
SERVICES: dict[str, OpenService] = {
    "bitmend.v1.CodecService": _codec_service.open_service,
    "bitmend.v1.TransportService": _transport_service.open_service,
    "bitmend.v1.ChannelService": _channel_service.open_service,
    "bitmend.v1.MemoryService": _memory_service.open_service,
}
