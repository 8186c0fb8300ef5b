"""gRPC itself: the bridge from grpcio to trio, binding, access, statuses, health and reflection."""

from bitmend.server.rpc._auth import check_exposure
from bitmend.server.rpc._binding import Dispatcher
from bitmend.server.rpc._bridge import run_as_guest
from bitmend.server.rpc._listener import listen
from bitmend.server.rpc._standard_services import Health, Reflection
from bitmend.server.rpc._status import first_cause

__all__ = [
    "Dispatcher",
    "Health",
    "Reflection",
    "check_exposure",
    "first_cause",
    "listen",
    "run_as_guest",
]
