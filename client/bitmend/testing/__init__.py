"""A server and a proxy for your own tests, each on a free loopback port (docs/testing.md).

pytest imports this package whenever it starts, for the fixtures in `_plugin`. So its modules import
the rest of bitmend only inside the functions that need it.
"""

from bitmend.testing._proxy import RunningProxy, run_proxy
from bitmend.testing._server import RunningServer, run_server

__all__ = ["RunningProxy", "RunningServer", "run_proxy", "run_server"]
