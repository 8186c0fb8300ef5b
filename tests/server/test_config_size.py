"""A configuration file costs work in proportion to its size, and its mistakes name their line."""

import sys
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bitmend._base.errors import InputError
from bitmend.server.config._outline import outline_of
from tests.configs import STYLES, load_text


def calls_made(work):
    """Calls of Python and C functions: a measure of work that a busy machine does not change."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    sys.setprofile(count)
    try:
        work()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("style", STYLES)
def test_ten_times_the_file_is_ten_times_the_work(tmp_path, style):
    def work(count):
        return calls_made(lambda: load_text(tmp_path, STYLES[style](count)))

    work(1)  # fills the caches
    assert 5 < work(500) / work(50) < 10.5


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("channels", r"line 1025 \(channels.n1024\): .*5,000 channels.*1,024.*max_channels"),
        ("memories", r"line 257 \(memories.n256\): .*5,000 memories.*256.*max_memories"),
    ],
)
def test_too_many_declarations_are_refused_at_the_first_that_does_not_fit(tmp_path, kind, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, "".join(f"[{kind}.n{number}]\n" for number in range(5000)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a." * 30_000 + "a = 1", r"\(a(\.a){8}\): a key has at most 8 parts"),
        ("[" + '"a" . ' * 30_000 + "a]", "a key has at most 8 parts"),
        ("x = {" + "a." * 30_000 + "a = 1}", r"\(x.a.*at most 8 parts"),
        ("k" * 60_000 + " = 1", "a key has at most 100 characters, not 60,000"),
        (f"[channels.'{'k' * 60_000}']", r"\(channels\): a key has at most 100"),
        ("max_streams = 0x" + "f" * 20_000, r"\(max_streams\): a number .* not 20,002"),
        ("max_streams = 0b" + "1" * 20_000, r"\(max_streams\): a number"),
        ("channels.a = {mtu = " + "9" * 20_000 + "}", r"\(channels.a.mtu\): a number"),
        ("listen = " + "[" * 20_000, r"\(listen\): lists and tables nest at most 8 deep"),
        ("listen = '" + "x" * 60_000 + "'", r"\(listen\): 'xxx"),
        ('listen = "' + '\\"' * 30_000 + "\n", "not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_an_outsize_key_or_value_gets_a_short_refusal_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load_text(tmp_path, f"# A comment\n\n{text}")
    assert "line 3" in str(caught.value)
    assert len(str(caught.value)) < len(str(tmp_path)) + 300


def test_keys_are_found_on_their_own_lines_and_not_in_strings_or_comments():
    text = '''[channels.a]  # mtu = [
        faults = """
        mtu = \\""" [channels.b] """"
        mtu = 1.5
        list = [ # ]
          {x = 1}, ']',
        ]
        code = \'\'\'it's\'\'\'
        [ "channels" . 'mtu' ]
        inner = {one.two = "}", three = {}, four = 4}
        mtu = 2
    '''
    assert tomllib.loads(text)["channels"]["mtu"]["mtu"] == 2
    lines = outline_of(text, Path()).lines
    assert {".".join(keys[1:]): line for keys, line in lines.items() if keys[1:]} == {
        "a": 1,
        "a.faults": 2,
        "a.mtu": 4,
        "a.list": 5,
        "a.list.x": 6,
        "a.code": 8,
        "mtu": 9,
        **{f"mtu.inner{key}": 10 for key in ("", ".one", ".one.two", ".three", ".four")},
        "mtu.mtu": 11,
    }


@given(st.lists(st.sampled_from([*"[]{}=.,#\"'\\\n 1", "channels", "listen", '"""']), max_size=30))
def test_any_text_is_loaded_or_refused(tmp_path_factory, pieces):
    try:
        config = load_text(tmp_path_factory.getbasetemp(), "".join(pieces))
    except InputError:
        return
    assert len(config.declarations) == len(tomllib.loads("".join(pieces)).get("channels", ()))
