"""How a transfer is coded, damaged and delivered."""

from dataclasses import dataclass, field

from bitmend._base.errors import InputError
from bitmend.codes import DEFAULT_CODE, Code, get_code
from bitmend.frames import DEFAULT_MTU, FrameCodec
from bitmend.link import Faults, Link, draw_seed
from bitmend.transport._limits import (
    DEFAULT_GIVE_UP_S,
    DEFAULT_MAX_EVENTS,
    MAX_GIVE_UP_S,
    check_max_events,
)

_MIN_RELIABLE_MTU = 128  # a STATUS frame has to fit


@dataclass(frozen=True, kw_only=True, slots=True)
class Settings:
    """`reverse_faults` left out means `faults` in both directions, with independent draws."""

    code: Code = field(default_factory=lambda: get_code(DEFAULT_CODE))
    faults: Faults = field(default_factory=Faults)
    reverse_faults: Faults | None = None
    reliable: bool = False
    mtu: int = DEFAULT_MTU
    give_up_s: float = DEFAULT_GIVE_UP_S
    max_events: int = DEFAULT_MAX_EVENTS
    codec: FrameCodec = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "codec", FrameCodec(self.code, mtu=self.mtu))
        if self.reliable and self.mtu < _MIN_RELIABLE_MTU:
            raise InputError(
                f"an MTU of {self.mtu} has no room for acknowledgements: "
                f"reliable delivery needs {_MIN_RELIABLE_MTU} bytes or more"
            )
        if not 0.1 <= self.give_up_s <= MAX_GIVE_UP_S:
            raise InputError(f"the give-up time must be from 0.1 s to {MAX_GIVE_UP_S:g} s")
        check_max_events(self.max_events)

    @property
    def is_timed(self) -> bool:
        """Whether a datagram takes any time to cross."""
        return self.faults.is_timed or (self.reliable and self.faults_back.is_timed)

    @property
    def faults_back(self) -> Faults:
        return self.faults if self.reverse_faults is None else self.reverse_faults

    def forward_link(self) -> Link:
        seed = self.faults.seed
        if seed is None and self.reverse_faults is not None:
            seed = self.reverse_faults.seed
        return Link(self.faults, seed=draw_seed() if seed is None else seed)

    def reverse_link(self, seed: int) -> Link:
        return Link(self.faults_back, seed=seed, reverse=True)
