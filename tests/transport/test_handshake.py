from collections import Counter

import pytest

from bitmend._base.datagrams import Datagrams
from bitmend.codes import get_code, parse_code
from bitmend.transport import Dialer, Doorman, Refusal, Terms

KEY, NOW = b"k" * 32, 1_800_000_000.0


def dialer(key=KEY, **fields):
    return Dialer("feed", Terms(**fields), server_id=b"near", key=key)


def doorman(started=NOW - 1000):
    return Doorman(server_id=b"far!", key=KEY, wall_time=started)


def knock(door, near, frames, now=NOW):
    drops = Counter()
    return list(door.read(Datagrams.of(frames), near.stream, now, drops)), drops


def test_both_ends_agree_on_the_channel_and_on_a_key_of_their_own():
    settings = {"code": get_code("hsiao-39-32"), "reliable": True, "mtu": 600, "give_up_s": 7.5}
    near, door = dialer(**settings), doorman()
    (caller,), _ = knock(door, near, near.open_frames(NOW))
    assert caller.offer() == ("feed", Terms(**settings))
    session = door.new_session(caller)
    assert near.read(door.answer(caller, session), Counter()) == session
    assert session.key not in (None, KEY, door.new_session(caller).key)


def test_a_long_offer_is_put_together_from_several_tries():
    code = parse_code(get_code("secded-137-128").to_json())
    near, door = dialer(code=code), doorman()
    assert knock(door, near, list(near.open_frames(NOW))[::2])[0] == []
    pieces = list(near.open_frames(NOW + 1))
    (caller,), _ = knock(door, near, pieces[1::2])
    assert caller.offer()[1].code == code
    assert max(map(len, pieces)) <= 176


def test_a_repeat_is_answered_and_a_replay_never_is():
    near, door = dialer(), doorman()
    frames = list(near.open_frames(NOW))
    assert len(knock(door, near, frames)[0]) == 1
    assert knock(door, near, frames) == ([], {"replayed": len(frames)})
    assert len(knock(door, near, near.open_frames(NOW))[0]) == 1
    assert knock(door, near, frames, NOW + 241) == ([], {"stale": len(frames)})
    assert len(door) == 0
    restarted = doorman(started=NOW + 5)
    assert knock(restarted, near, frames, NOW + 6) == ([], {"stale": len(frames)})


@pytest.mark.parametrize("key", [None, b"x" * 32])
def test_a_stranger_is_not_remembered(key):
    near, door = dialer(key), doorman()
    callers, drops = knock(door, near, near.open_frames(NOW))
    assert (callers, set(drops), len(door)) == ([], {"bad_mac"}, 0)


def test_a_server_does_not_answer_its_own_call():
    near, door = dialer(), Doorman(server_id=b"near", key=KEY, wall_time=0)
    assert knock(door, near, near.open_frames(NOW))[0] == []


def test_an_old_answer_cannot_undo_a_newer_one():
    near, door, drops = dialer(), doorman(), Counter()
    (caller,), _ = knock(door, near, near.open_frames(NOW))
    old = door.answer(caller, door.new_session(caller))
    knock(door, near, near.open_frames(NOW + 1))
    assert near.read(door.answer(caller, Refusal.CLOSED), drops) is Refusal.CLOSED
    assert (near.read(old, drops), drops) == (None, {"replayed": 1})


def test_a_dismissed_caller_stays_so_after_a_long_quiet_session():
    near, door = dialer(), doorman()
    (caller,), _ = knock(door, near, near.open_frames(NOW))
    knock(door, near, [b""], NOW + 1000)
    door.dismiss(caller, NOW + 1000)
    (again,), _ = knock(door, near, near.open_frames(NOW + 1001), NOW + 1001)
    assert again.is_dismissed
