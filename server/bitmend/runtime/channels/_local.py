"""A channel with both ends in one server."""

from collections import Counter

from bitmend._base.errors import TransferError
from bitmend.lab import Driver, TransferOptions, open_pipe
from bitmend.runtime.channels._channel import SendingChannel
from bitmend.runtime.channels._store import Origin, Store
from bitmend.runtime.waiting import Alarm, drive
from bitmend.transport import Budget, Choice, Effort, Share


class LocalChannel(SendingChannel):
    """It works for as long as a task is in `run`, which `close` ends."""

    store: Store

    def __init__(self, name: str, options: TransferOptions, budget: Budget, buffer: Budget) -> None:
        pipe = self._pipe = open_pipe(options)
        self._driver, self._share, self._alarm = Driver(pipe), Share(budget), Alarm()
        super().__init__(name, options, self._driver, pipe.forward, pipe.reverse)
        self.store = Store(buffer, on_room=self._alarm.ring)

    @property
    def drops(self) -> Counter[str]:
        return self._pipe.drops

    @property
    def arrived_bytes(self) -> int:
        return self.store.totals.payload_bytes + self._pipe.unfinished_bytes

    @property
    def choice(self) -> Choice | None:
        return self._pipe.choice

    def effort(self) -> Effort:
        return self._pipe.effort()

    async def run(self) -> None:
        try:
            await drive(self._step, self._alarm)
        finally:
            self._share.hold(0)

    def close(self) -> None:
        super().close()
        self._wake()

    def _wake(self) -> None:
        self._alarm.ring()

    async def _step(self, now: float) -> float | None:
        if self.deleted.is_set():
            return None
        origin = Origin(self.options.code, self.options.reliable, self.forward.seed)
        try:
            if deliveries := self._driver.step(now, self.store.room_bytes):
                self.store.put(deliveries, origin)
        except TransferError as error:
            self.store.break_off(origin)
            self._fail(str(error))
        self._share.hold(self._pipe.held_bytes)
        self._progress.notify()
        return self._pipe.next_deadline(now)

    def _arrived_intact(self) -> bool:
        return self.store.last_file.totals.is_intact
