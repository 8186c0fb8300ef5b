"""Two small ways for one task to tell others that something has changed."""

import trio


class Broadcast:
    """Wakes the tasks that are waiting now. Each then looks again at what it waits for."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self) -> None:
        await self._lot.park()


class Alarm:
    """Wakes one task at a deadline or when rung. A ring while the task is busy is not lost."""

    def __init__(self) -> None:
        self._rung = trio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def sleep_until(self, deadline: float) -> None:
        with trio.move_on_at(deadline):
            await self._rung.wait()
        self._rung = trio.Event()
