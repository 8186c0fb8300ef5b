"""Logs and metrics. `prometheus` is imported on its own, only by a server that serves them."""

from bitmend.server.telemetry._logs import log_to_stderr
from bitmend.server.telemetry._metrics import Metrics

__all__ = ["Metrics", "log_to_stderr"]
