"""What a server is told when it starts, read from flags, variables and a TOML file."""

from bitmend.server.config._config import Config, Limits, Tls
from bitmend.server.config._settings import SETTINGS, load_config
from bitmend.server.config._sources import blaming

__all__ = ["SETTINGS", "Config", "Limits", "Tls", "blaming", "load_config"]
