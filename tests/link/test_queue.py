"""Waiting for the line and for a slot, and the queue of a link that sheds."""

import numpy as np
import pytest

from bitmend.link import parse_faults
from tests.link.driving import delays_of, drain, link_for, numbered, zeros


def arrivals_of(link):
    return [time for time, _ in drain(link)]


@pytest.mark.parametrize(
    ("overheads", "bytes_on_the_line"),
    [("", 100), ("28", 128), ("-14", 86), ("-200", 0), ("0 48 5", 159), ("-4 48 5", 106)],
)
def test_overheads_count_against_the_rate(overheads, bytes_on_the_line):
    link = link_for(f"rate 1000bps {overheads}")
    link.send(zeros(2, 100), 0.0)
    assert arrivals_of(link) == pytest.approx([bytes_on_the_line / 1000, bytes_on_the_line / 500])
    assert link.faults.line_time_s(100) == pytest.approx(bytes_on_the_line / 1000)


@pytest.mark.parametrize(
    ("spec", "times"),
    [
        ("slot 1s", [1, 1, 1, 1, 1]),
        ("slot 1s delay 5s", [6, 6, 6, 6, 6]),
        ("slot 1s packets 2", [1, 1, 2, 2, 3]),
        ("slot 1s bytes 9", [1, 1, 1, 2, 2]),
        ("slot 1.5s rate 4bps", [2.5, 2.5, 4.5, 4.5, 6.5]),
        ("slot 1s delay 5s reorder 100% gap 2", [6, 0, 6, 0, 6]),
    ],
)
def test_datagrams_leave_together_in_slots(spec, times):
    assert delays_of(spec, 5).tolist() == pytest.approx(times)


def test_the_wait_for_a_slot_spans_its_range():
    waits = np.diff(delays_of("slot 1ms 9ms packets 1", 2000))
    assert (waits.min(), waits.mean(), waits.max()) == pytest.approx((1e-3, 5e-3, 9e-3), rel=0.05)


def test_full_slots_hold_a_sender_back_and_wake_it_before_anything_arrives():
    link = link_for("slot 1s packets 2 delay 60s")
    assert 0 < link.room_bytes(0.0) < 10_000
    link.send(numbered(6), 0.0)
    assert link.room_bytes(0.0) == 0
    assert link.next_deadline() == 2
    assert link.room_bytes(2.0) > 0


def test_clearing_the_slots_releases_what_waits():
    link = link_for("slot 1s packets 1")
    link.send(numbered(6), 0.0)
    link.set_faults(parse_faults(""), 0.5)
    assert list(link.receive(0.5)) == list(numbered(6))


def test_five_seconds_of_overload_leave_under_two_seconds_of_queue():
    link = link_for("rate 300kbit", sheds=True)
    for n in range(500):  # 1 Mbit/s
        link.send(zeros(1, 1250), n / 100)
    link.send(zeros(1, 64), 5.05)
    time, ping = drain(link)[-1]
    assert len(ping) == 64
    assert time - 5.05 == pytest.approx(65536 * 8 / 300e3, abs=0.1)
    carried = (5 * 300e3 / 8 + 65536) / 1250
    assert link.statistics().overflowed == pytest.approx(500 - carried, abs=2)


@pytest.mark.parametrize(
    ("spec", "sheds", "taken"),
    [
        ("rate 100mbit", True, 1000),
        ("slot 1ms packets 10", True, 1010),
        ("rate 2001kbit", True, 501),
        ("rate 1200bit", True, 132),
        ("rate 1200bit limit 2000", True, 2000),
        ("rate 1200bit", False, 3000),
        ("delay 1s", True, 3000),
    ],
)
def test_how_much_of_a_burst_is_taken(spec, sheds, taken):
    link = link_for(spec, sheds=sheds)
    link.send(zeros(3000, 500), 0.0)
    assert (len(drain(link)), link.statistics().overflowed) == (taken, 3000 - taken)


def test_what_is_only_delayed_takes_no_room_in_the_queue():
    link = link_for("rate 100mbit delay 10s", sheds=True)
    for second in range(3):
        link.send(zeros(1000, 100), second)
    assert (link.statistics().in_flight, link.statistics().overflowed) == (3000, 0)


def test_a_quicker_line_makes_room_sooner():
    link = link_for("rate 1mbit", sheds=True)
    link.send(zeros(1000, 100), 0.0)
    link.set_faults(parse_faults("rate 100mbit"), 0.0)
    link.send(zeros(1000, 100), 0.01)
    assert link.statistics().overflowed == 0
