"""The round-trip time, from polls and their answers. No poll is repeated, so none is ambiguous."""

import math

_FIRST_GUESS_S = 0.1
_MINIMUM_LASTS_S = 5.0


class RoundTrip:
    """The smoothing is that of RFC 6298. `least_s` forgets, since a path can get longer."""

    def __init__(self) -> None:
        self.smooth_s = self.latest_s = self.least_s = _FIRST_GUESS_S
        self.deviation_s = _FIRST_GUESS_S / 2
        self.is_measured = False
        self._recent_least_s = math.inf
        self._recent_since = -math.inf

    @property
    def timeout_s(self) -> float:
        """An answer that takes longer than this is probably lost."""
        return self.smooth_s + 4 * self.deviation_s

    def measure(self, sample_s: float, now: float) -> None:
        if not self.is_measured:
            self.is_measured, self.smooth_s, self.deviation_s = True, sample_s, sample_s / 4
        self.latest_s = sample_s
        self.deviation_s += (abs(sample_s - self.smooth_s) - self.deviation_s) / 4
        self.smooth_s += (sample_s - self.smooth_s) / 8
        if now - self._recent_since > _MINIMUM_LASTS_S:
            self.least_s, self._recent_least_s = self._recent_least_s, math.inf
            self._recent_since = now
        self._recent_least_s = min(self._recent_least_s, sample_s)
        self.least_s = min(self.least_s, sample_s)
