"""The servicers. Each converts a request, calls the runtime, and converts the result back."""

from bitmend.server.services._catalogue import SERVICES, OpenService
from bitmend.server.services._declared import create_declared

__all__ = ["SERVICES", "OpenService", "create_declared"]
