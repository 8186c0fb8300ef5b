"""Real `bitmend` processes, for tests and benchmarks."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

BITMEND = (sys.executable, "-m", "bitmend.cli")


@dataclass(frozen=True)
class Result:
    status: int
    output: bytes
    stderr: str

    @property
    def stdout(self):
        return self.output.decode()

    @property
    def json(self):
        """The last line, which for a stream is its summary."""
        return json.loads(self.stdout.splitlines()[-1])


def wait_until(condition, *, timeout_s=60):
    """Poll until the condition gives something true. The timeout only keeps a test from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return value


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def stop(process):
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
        with suppress(BrokenPipeError):
            pipe.close()


class ServerProcess:
    """`bitmend serve` on a free port. `addresses` has grpc, and udp, metrics or health if asked."""

    def __init__(self, *flags, env=None):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        defaults = {"BITMEND_LISTEN": "127.0.0.1:0", "BITMEND_LOG_FORMAT": "json"}
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*BITMEND, "serve", *map(str, flags)],
                stderr=log,
                env=os.environ | defaults | (env or {}),
            )
        try:
            self.addresses = wait_until(self._serving)
        except BaseException:
            self.__exit__()
            raise
        self.address = self.addresses["grpc"]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()
        self._folder.cleanup()

    def kill(self):
        stop(self.process)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def events(self):
        return [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]

    def _serving(self):
        assert self.process.poll() is None, self.log
        return next((event for event in self.events if event["event"] == "serving"), None)
