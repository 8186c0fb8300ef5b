"""The SDK: `Client` for blocking code, and `AsyncClient` for trio and asyncio.

It needs only a server's address, and imports nothing from the server's side.
"""

from bitmend.client._async import AsyncStream
from bitmend.client._client import AsyncClient, Client
from bitmend.client._codec import BlockStatus, CodeInfo, Explanation
from bitmend.client._connection import Tls
from bitmend.client._errors import (
    AlreadyExistsError,
    AuthenticationError,
    BitmendError,
    DataLossError,
    DeadlineError,
    InputError,
    LimitError,
    NotFoundError,
    StateError,
    TransferError,
    UnavailableError,
)
from bitmend.client._memory_results import (
    ControllerCounts,
    Memory,
    MemoryEvent,
    MemoryFault,
    MemoryTruth,
    PageMap,
    Salvage,
    ScrubProgress,
)
from bitmend.client._stream import Stream

__all__ = [
    "AlreadyExistsError",
    "AsyncClient",
    "AsyncStream",
    "AuthenticationError",
    "BitmendError",
    "BlockStatus",
    "Client",
    "CodeInfo",
    "ControllerCounts",
    "DataLossError",
    "DeadlineError",
    "Explanation",
    "InputError",
    "LimitError",
    "Memory",
    "MemoryEvent",
    "MemoryFault",
    "MemoryTruth",
    "NotFoundError",
    "PageMap",
    "Salvage",
    "ScrubProgress",
    "StateError",
    "Stream",
    "Tls",
    "TransferError",
    "UnavailableError",
]
