"""How channels and calls own up to the memory that they hold."""

from typing import Protocol


class Budget(Protocol):
    """The bytes that all of a server's channels and calls may hold together."""

    @property
    def free_bytes(self) -> int: ...

    def adjust(self, change_bytes: int) -> None: ...


class Share:
    """One holder's part of the budget. Data is refused at the edges, so this never refuses."""

    def __init__(self, budget: Budget) -> None:
        self.budget, self._size_bytes = budget, 0

    def hold(self, size_bytes: int) -> None:
        self.budget.adjust(size_bytes - self._size_bytes)
        self._size_bytes = size_bytes
