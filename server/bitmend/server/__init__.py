"""The gRPC server: servicers on trio, and the configuration, security and metrics around them."""

from bitmend.server._config import Config, Limits, Tls
from bitmend.server._server import Server, run_server

__all__ = ["Config", "Limits", "Server", "Tls", "run_server"]
