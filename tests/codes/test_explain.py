import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bitmend.codes import InputError, distance, explain, get_code, parse_word
from tests.codes.vectors import random_code

HAMMING = get_code("hamming-7-4")


@pytest.mark.parametrize(
    "text",
    [
        "1011",
        " 1 0 1 1\r\n",
        "1,0,1,1",
        "0b10_11",
        "0B1011",
        "0xB",
        "0X0b",
        "[1, 0, 1, 1]",
        "10\xa011",
    ],
)
def test_spellings_of_one_word(text):
    assert parse_word(HAMMING, text, "dataword") == 0b1011


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10110011", "has 8 bits, but hamming-7-4 takes datawords of 4.*hamming-12-8"),
        ("0b1", "has 1 bit,"),
        ("0xFF", "has 8 bits.*hamming-12-8"),
        ("0110011", "decode it"),
        ("1012", "'2' is not 0 or 1"),
        ("-1011", "'-' is not 0 or 1"),
        ("0xG", "'G' is not a hexadecimal digit"),
        ("0x", "no digits"),
        ("", "no digits"),
        ("1" * 70_000, "at most 65,536"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_word_is_refused_with_the_reason(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_word(HAMMING, text, "dataword")


@pytest.mark.parametrize(
    ("name", "bits", "fits"),
    [
        ("hamming-7-4", 8, "secded-8-4"),
        ("secded-8-4", 7, "hamming-7-4"),
        ("hamming-7-4-odd", 15, "hamming-15-11-odd"),
        ("opentitan-72-64", 39, "opentitan-39-32"),
    ],
)
def test_a_wrong_length_names_the_code_that_would_fit(name, bits, fits):
    with pytest.raises(InputError, match=f"a codeword of {fits}$"):
        parse_word(get_code(name), "1" * bits, "received")


def test_length_tells_a_dataword_from_a_received_word():
    kinds = [explain(HAMMING, text).kind for text in ("1011", "0xB", "0001011", "0x0B")]
    assert kinds == ["dataword", "dataword", "received", "received"]
    assert explain(HAMMING, "0xB", "received").word == "0001011"


def test_the_working_of_a_textbook_exercise():
    working = explain(HAMMING, "1010111")
    assert [bit.name for bit in working.bits] == ["P1", "P2", "D1", "P4", "D2", "D3", "D4"]
    assert [(c.name, c.covers, c.ones, c.failed) for c in working.checks] == [
        ("P1", (1, 3, 5, 7), 4, False),
        ("P2", (2, 3, 6, 7), 3, True),
        ("P4", (4, 5, 6, 7), 3, True),
    ]
    assert "P4 P2 P1 is 110 = 6" in working.steps[3]
    assert working.steps[-2:] == (
        "Flip position 6 (D3) from 1 to 0.",
        "Corrected: the codeword is 1010101 and the data 1101.",
    )


def test_the_working_of_an_odd_parity_encoding():
    steps = explain(get_code("hamming-7-4-odd"), "1110").steps
    assert steps[1] == "P1 covers itself and 3, 5, 7: 2 ones there, so P1 = 1 makes the count odd."
    assert steps[-1] == "The codeword is 1111110."


@pytest.mark.parametrize(
    ("name", "word", "overall_failed", "reason"),
    [
        ("secded-8-4", "01101001", False, "Every check holds"),
        ("secded-8-4", "11101001", True, "the error is in P0 itself"),
        ("secded-8-4", "01101000", True, "one error: at position 7"),
        ("secded-8-4", "01101010", False, "two bits are wrong"),
        ("secded-13-8", "0010100010000", True, "no position 14"),
        ("opentitan-72-64", "0x000000000000000007", None, "No bit is covered"),
    ],
)
def test_each_verdict_has_its_reason(name, word, overall_failed, reason):
    working = explain(get_code(name), word)
    assert working.overall_parity_failed is overall_failed
    assert any(reason in step for step in working.steps)


@pytest.mark.parametrize(
    "code",
    [get_code("secded-22-16-odd").reversed(), get_code("teletext-24-18"), random_code(9, 6, 1)],
    ids=repr,
)
def test_the_checks_can_be_recounted_from_the_bits_shown(code):
    rng = random.Random(1)
    for _ in range(30):
        working = explain(code, f"{rng.getrandbits(code.n):0{code.n}b}")
        ones = {b.position for b, d in zip(working.bits, working.word, strict=True) if d == "1"}
        failed = [len(ones & set(check.covers)) % 2 != check.odd for check in working.checks]
        assert failed == [check.failed for check in working.checks]
        if code.family == "secded":
            assert failed.pop() == working.overall_parity_failed == (len(ones) % 2 == 0)
        assert working.syndrome == sum(bit << j for j, bit in enumerate(failed))


@settings(derandomize=True, deadline=None)
@given(st.text("01xXbBf, _[]\n\0-\u0661", max_size=9))
def test_any_text_is_explained_or_refused(text):
    try:
        working = explain(HAMMING, text)
    except InputError:
        return
    assert len(working.word) == 7


def test_distance_and_weights():
    result = distance("1011101", "100 1001")
    assert (result.distance, result.weights, result.difference) == (2, (5, 3), "0010100")
    assert distance("0x5", "0000101").distance == 0
    assert distance("0x1", "0xFF").first == "00000001"
    for other in ("10", "0xF"):
        with pytest.raises(InputError, match="one length"):
            distance("101", other)
