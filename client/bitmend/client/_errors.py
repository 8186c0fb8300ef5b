"""What the SDK raises, and the one place where a gRPC status becomes that."""

from collections.abc import Mapping
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2


class BitmendError(Exception):
    """Any failure of a call. `metadata` repeats the message's facts for programs."""

    def __init__(self, message: str, metadata: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.metadata = dict(metadata or {})


class InputError(BitmendError, ValueError):
    """The request is wrong, and would be wrong at any time."""


class LimitError(BitmendError):
    """The server has no room for this just now."""


class NotFoundError(BitmendError):
    """Nothing has that name."""


class AlreadyExistsError(BitmendError):
    """Something has that name already."""


class StateError(BitmendError):
    """The channel, memory, stream or client is in no state to do that."""


class TransferError(BitmendError):
    """A transfer ended before it was complete."""


class UnavailableError(BitmendError):
    """The server, or its peer, cannot be reached or is shutting down."""


class DeadlineError(BitmendError, TimeoutError):
    """`timeout_s` ran out. The server may still have done what was asked."""


class AuthenticationError(BitmendError):
    """The server wants a token, or another token."""


class DataLossError(BitmendError):
    """Data is damaged beyond repair, or lost."""


_ERRORS: dict[grpc.StatusCode, type[BitmendError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InputError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: LimitError,
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.ALREADY_EXISTS: AlreadyExistsError,
    grpc.StatusCode.FAILED_PRECONDITION: StateError,
    grpc.StatusCode.CANCELLED: StateError,
    grpc.StatusCode.ABORTED: TransferError,
    grpc.StatusCode.UNAVAILABLE: UnavailableError,
    grpc.StatusCode.DEADLINE_EXCEEDED: DeadlineError,
    grpc.StatusCode.UNAUTHENTICATED: AuthenticationError,
    grpc.StatusCode.PERMISSION_DENIED: AuthenticationError,
    grpc.StatusCode.DATA_LOSS: DataLossError,
}


def error_from(failure: Any, *, address: str) -> BitmendError:
    """The SDK's error for a failed call."""
    code, message = failure.code(), failure.details() or ""
    metadata = _explanation(failure)
    if metadata is None:
        # gRPC itself or a proxy is speaking, in words that do not say which server they mean.
        if code is grpc.StatusCode.UNAVAILABLE:
            message = f"cannot reach a server at {address}: {message.rpartition('last error: ')[2]}"
            if "Socket closed" in message or "andshake" in message:
                message += "; if it is running, check that both ends agree on TLS and certificates"
        elif code is grpc.StatusCode.INTERNAL and "RST_STREAM" in message:
            # How a proxy passes on the death of its server.
            return UnavailableError(f"the connection through {address} broke: {message}")
        elif code is grpc.StatusCode.DEADLINE_EXCEEDED:
            message = f"the call to {address} did not finish in time"
        elif code is grpc.StatusCode.CANCELLED:
            message = f"the call to {address} was cancelled"
        else:
            message = f"the call to {address} ended with {code.name}: {message}"
    return _ERRORS.get(code, BitmendError)(message, metadata)


def _explanation(failure: Any) -> Mapping[str, str] | None:
    info = error_details_pb2.ErrorInfo()
    raw = dict(failure.trailing_metadata() or ()).get("grpc-status-details-bin", b"")
    try:
        found = any(detail.Unpack(info) for detail in status_pb2.Status.FromString(raw).details)
    except DecodeError:
        return None
    return dict(info.metadata) if found else None
