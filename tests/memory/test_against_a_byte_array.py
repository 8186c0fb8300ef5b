"""Any run of writes, reads, faults and scrubs, beside a byte array and a set of bad bits a word."""

from collections import defaultdict

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from bitmend._base.errors import DataLossError
from bitmend.memory import EventKind
from tests.memory.helpers import CODES, PAGE, flip, naive_checks, naive_syndrome, new_memory, scrub

# Everything happens near a page boundary, so that operations meet.
LOW, HIGH = PAGE - 24, PAGE + 24
addresses = st.integers(LOW, HIGH)
lengths = st.integers(0, 30)


class MemoryMachine(RuleBasedStateMachine):
    @initialize(code=st.sampled_from(CODES), retire_after=st.sampled_from([0, 2]))
    def create(self, code, retire_after):
        self.memory = new_memory(code=code, retire_after=retire_after, spare_pages=3)
        self.code, self.size = code, code.k // 8
        self.bit_of = {naive_syndrome(code, [bit]): bit for bit in range(code.n)}
        self.content = bytearray(2 * PAGE)
        self.bad = defaultdict(set)
        self.stuck = defaultdict(dict)
        self.events_seen = 0

    def words(self, address, length):
        return sorted({byte // self.size for byte in range(address, address + length)})

    def settle(self, word):
        data = int.from_bytes(self.content[word * self.size :][: self.size], "little")
        codeword = data | naive_checks(self.code, data) << self.code.k
        for bit, value in self.stuck[word].items():
            self.bad[word] -= {bit}
            self.bad[word] |= {bit} if value != codeword >> bit & 1 else set()

    def decode(self, words):
        for word in words:
            if (bit := self.bit_of.get(naive_syndrome(self.code, self.bad[word]))) is not None:
                self.bad[word] ^= {bit}
                self.settle(word)
        self.follow_retirements()

    def follow_retirements(self):
        for event in self.memory.events.since(self.events_seen)[1]:
            if event.kind is EventKind.PAGE_RETIRED:
                for word in [w for w in self.bad if w * self.size // PAGE == event.address // PAGE]:
                    self.stuck[word].clear()
                    if len(self.bad[word]) == 1:
                        self.bad[word].clear()
        self.events_seen = self.memory.events.end

    @rule(
        address=addresses,
        bits=st.sets(st.integers(-3, 5), min_size=1, max_size=4),
        stuck_at=st.sampled_from([None, None, None, 0, 1]),
    )
    def strike(self, address, bits, stuck_at):
        word, bits = address // self.size, {bit % self.code.n for bit in bits}
        flip(self.memory, word * self.size, *bits, stuck_at=stuck_at)
        self.bad[word] ^= bits
        if stuck_at is not None:
            self.stuck[word] |= dict.fromkeys(bits, stuck_at)
        self.settle(word)

    @rule(address=addresses, data=st.binary(max_size=30))
    def write(self, address, data):
        words = self.words(address, len(data))
        edges = {edge // self.size for edge in (address, address + len(data)) if edge % self.size}
        if data and any(len(self.bad[word]) > 1 for word in edges):
            with pytest.raises(DataLossError):
                self.memory.write(address, data, 0)
            return
        self.memory.write(address, data, 0)
        self.follow_retirements()
        self.content[address : address + len(data)] = data
        for word in words:
            self.bad[word].clear()
            self.settle(word)

    @rule(address=addresses, length=lengths)
    def read(self, address, length):
        words = self.words(address, length)
        if lost := [word for word in words if len(self.bad[word]) > 1]:
            with pytest.raises(DataLossError) as raised:
                self.memory.read(address, length, 0)
            assert raised.value.metadata["address"] == hex(lost[0] * self.size)
            words = [word for word in words if word <= lost[0]]
        else:
            assert self.memory.read(address, length, 0) == self.content[address:][:length]
        self.decode(words)

    @rule(address=addresses, length=lengths)
    def salvage(self, address, length):
        words = self.words(address, length)
        lost = [word * self.size for word in words if len(self.bad[word]) > 1]
        reading = self.memory.examine(address, length, 0, salvage=True)
        assert sorted(reading.uncorrectable + reading.silent) == lost
        for at, byte in zip(range(address, address + length), reading.as_decoded, strict=True):
            assert byte == self.content[at] or at - at % self.size in lost
        self.decode(words)

    @rule(address=addresses, length=lengths)
    def scrub(self, address, length):
        words = self.words(address, length)
        findings = scrub(self.memory, address, length)
        assert [event.address for event in findings if event.access] == [
            word * self.size for word in words if self.bad[word]
        ]
        self.decode(words)

    @invariant()
    def tallies_are_true(self):
        lost = [naive_syndrome(self.code, bits) for bits in self.bad.values() if len(bits) > 1]
        silent = sum(syndrome == 0 or syndrome in self.bit_of for syndrome in lost)
        statistics = self.memory.statistics(0)
        assert statistics.truth.correctable_words == sum(
            len(bits) == 1 for bits in self.bad.values()
        )
        assert statistics.truth.silent_words == silent
        assert statistics.truth.uncorrectable_words == len(lost) - silent


TestMemory = MemoryMachine.TestCase
TestMemory.settings = settings(max_examples=60, stateful_step_count=40)
