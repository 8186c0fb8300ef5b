"""The bytes that all of a server's channels and calls may hold together."""

from dataclasses import dataclass


@dataclass(slots=True)
class Budget:
    limit_bytes: int
    used_bytes: int = 0

    @property
    def free_bytes(self) -> int:
        return max(0, self.limit_bytes - self.used_bytes)


class Share:
    """One holder's part of the budget. Data is refused at the edges, so this never refuses."""

    def __init__(self, budget: Budget) -> None:
        self.budget, self._size_bytes = budget, 0

    def hold(self, size_bytes: int) -> None:
        self.budget.used_bytes += size_bytes - self._size_bytes
        self._size_bytes = size_bytes
