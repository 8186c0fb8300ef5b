"""A pipe on a virtual clock that jumps to the next deadline: for tests, sweeps and benchmarks."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from bitmend.lab._options import TransferOptions
from bitmend.lab._pipes import open_pipe
from bitmend.transport._report import Delivery


class Simulation:
    """`max_steps` turns a transfer that would hang into a RuntimeError."""

    def __init__(
        self, settings: TransferOptions, *, first: int = 0, max_steps: float = math.inf
    ) -> None:
        self.pipe = open_pipe(settings, first=first)
        self.now = 0.0
        self.steps = 0
        self._max_steps = max_steps

    def run(self, messages: Iterable[bytes]) -> Iterator[Delivery]:
        """Send the messages as fast as the pipe takes them, and yield each as it is delivered.

        It ends with the last delivery, when acknowledgements may still be under way.
        """
        return chain.from_iterable(self.run_in_steps(messages))

    def run_in_steps(self, messages: Iterable[bytes]) -> Iterator[list[Delivery]]:
        """The same, with a list for each step, so that the caller can do other things between."""
        source, owed = iter(messages), 0
        waiting: list[bytes] = []
        while True:
            while waiting or (waiting := list(islice(source, 8))):
                taken = self.pipe.push(waiting)
                owed, waiting = owed + taken, waiting[taken:]
                if waiting:
                    break
            if not owed:
                return
            self.now = self.pipe.next_deadline(self.now)
            self.steps += 1
            if self.now == math.inf or self.steps > self._max_steps:
                raise RuntimeError(f"the transfer hangs, after {self.steps} steps")
            deliveries = self.pipe.step(self.now)
            owed -= len(deliveries)
            yield deliveries
