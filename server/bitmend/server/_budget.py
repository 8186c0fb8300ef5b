"""The bytes that all channels and calls together may hold."""

from dataclasses import dataclass


@dataclass(slots=True)
class ByteBudget:
    """Holders report what they hold, and take on more only while some is free."""

    limit_bytes: int
    used_bytes: int = 0

    @property
    def free_bytes(self) -> int:
        return max(0, self.limit_bytes - self.used_bytes)

    def adjust(self, change_bytes: int) -> None:
        self.used_bytes += change_bytes
