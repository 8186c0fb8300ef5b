"""Which pages have needed too many corrections, too lately."""

from array import array
from bisect import bisect_right

from bitmend.memory._settings import Settings


class Retirement:
    def __init__(self) -> None:
        self._times: dict[int, array[float]] = {}
        # Pages that were due when no spare was left. They are reported once, and stay in use.
        self.stranded: set[int] = set()

    def is_due_after_correction(self, page: int, time_s: float, settings: Settings) -> bool:
        if not settings.retire_after or page in self.stranded:
            return False
        times = self._times.setdefault(page, array("d"))
        del times[: bisect_right(times, time_s - settings.retire_window_s)]
        times.append(time_s)
        return len(times) >= settings.retire_after

    def forget(self, page: int) -> None:
        del self._times[page]
