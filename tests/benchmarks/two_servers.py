"""A reliable channel between two real servers, through `bitmend proxy`."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from bitmend.client import Client, FileEnd
from tests.benchmarks.measuring import require
from tests.channels import ProxyProcess
from tests.processes import ServerProcess


@contextmanager
def open_route(faults, *, key=False):
    """Gives a function that carries messages across, checks them, and returns the summary."""
    with ExitStack() as stack:
        flags = ["--udp", "127.0.0.1:0"]
        if key:
            key_file = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
            key_file.write(b"a key for one benchmark")
            flags += ["--key-file", key_file.name]
        far_server = stack.enter_context(ServerProcess(*flags))
        proxy = stack.enter_context(ProxyProcess(far_server.addresses["udp"], faults))
        near_server = stack.enter_context(ServerProcess(*flags, "--peer", f"far={proxy.address}"))
        near, far = (stack.enter_context(Client(s.address)) for s in (near_server, far_server))
        pool = stack.enter_context(ThreadPoolExecutor())
        near.create_channel("bench", peer="far", reliable=True)

        def carry(messages):
            sending = pool.submit(near.send, "bench", messages, timeout_s=300)
            with far.receive("bench", timeout_s=300) as inbox:
                require(all(next(inbox).payload == each for each in messages), "wrong bytes came")
                require(isinstance(next(inbox), FileEnd), "too many messages came")
            return sending.result()

        yield carry
