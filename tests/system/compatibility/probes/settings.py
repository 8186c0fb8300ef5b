"""Lists the release's variables and TOML keys. It reads internals, and so runs only there."""

import json

from bitmend.server import SETTINGS, _declarations, _settings

variables = [setting.variable for setting in SETTINGS]
variables += [f"BITMEND_{name}" for name in _settings._OTHER_VARIABLES.split()]
keys = {
    "server": [*(setting.key for setting in SETTINGS), "peers", *_declarations.DECLARED_KINDS],
    "channels": ["code", *_declarations._CHANNEL_KEYS],
    "memories": ["code", *_declarations._MEMORY_KEYS],
}
print(json.dumps({"variables": variables, "keys": keys}))
