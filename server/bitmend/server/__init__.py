"""The gRPC server: servicers on trio, and the configuration, security and metrics around them."""

from bitmend.server._config import Config, Limits, Tls
from bitmend.server._logs import log_to_stderr
from bitmend.server._server import Server, run_server
from bitmend.server._settings import SETTINGS, load_config

__all__ = [
    "SETTINGS",
    "Config",
    "Limits",
    "Server",
    "Tls",
    "load_config",
    "log_to_stderr",
    "run_server",
]
