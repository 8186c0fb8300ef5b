"""The gRPC server: servicers on trio, and the configuration, security and metrics around them."""

from bitmend.server._allocator import collect_cycles_less_often
from bitmend.server._proxy_server import ProxyServer, load_control_config
from bitmend.server._server import Server, run_server
from bitmend.server.config import SETTINGS, Config, Limits, Tls, load_config
from bitmend.server.telemetry import log_to_stderr

__all__ = [
    "SETTINGS",
    "Config",
    "Limits",
    "ProxyServer",
    "Server",
    "Tls",
    "collect_cycles_less_often",
    "load_config",
    "load_control_config",
    "log_to_stderr",
    "run_server",
]
