import doctest

import numpy as np
import pytest

import bitmend.codes
from bitmend.codes import (
    InputError,
    Status,
    check_words,
    correct_words,
    decode_bits,
    encode_bits,
    get_code,
)
from tests.codes.vectors import random_code

NARROW = [
    *map(get_code, ["hamming-7-4-odd", "secded-72-64", "teletext-24-18", "opentitan-inv-72-64"]),
    random_code(19, 32, seed=1),
]


def number(bits):
    return int("".join(map(str, bits)), 2)


@pytest.mark.parametrize("code", [*NARROW, get_code("hsiao-137-128")], ids=repr)
def test_rows_of_bits_agree_with_single_words(code):
    rng = np.random.default_rng(1)
    data = rng.integers(0, 2, (3, 60, code.k))
    words = encode_bits(code, data)
    received = words ^ (rng.random(words.shape) < 1.5 / code.n)
    untouched = received.copy()
    decoded = decode_bits(code, received)
    assert (received == untouched).all()
    for at in np.ndindex(3, 60):
        assert number(words[at]) == code.encode(number(data[at]))
        one = code.decode(number(received[at]))
        assert decoded.status[at] == one.status
        assert decoded.position[at] == (-1 if one.position is None else one.position)
        assert one.data == (None if decoded.data.mask[at].all() else number(decoded.data[at]))


@pytest.mark.parametrize("code", NARROW, ids=repr)
def test_integers_with_separate_checks_are_corrected(code):
    data = np.random.default_rng(2).integers(0, 1 << code.k, code.n + 1, dtype=np.uint64)
    checks = check_words(code, data)
    for word, check in zip(data, checks, strict=True):
        codeword = code.encode(word)
        assert check == sum((codeword >> p & 1) << j for j, p in enumerate(code.check_positions))
    damaged = data.copy()
    damaged[: code.k] ^= np.uint64(1) << np.arange(code.k, dtype=np.uint64)
    checks[code.k : code.n] ^= np.uint32(1) << np.arange(code.r, dtype=np.uint32)
    decoded = correct_words(code, damaged, checks)
    assert decoded.data.tolist() == data.tolist()
    assert decoded.status.tolist() == [Status.CORRECTED] * code.n + [Status.CLEAN]
    assert decoded.position.tolist() == [*code.positions, -1]


def test_an_uncorrectable_integer_is_masked_and_cannot_be_encoded_anew():
    code = get_code("secded-72-64")
    decoded = correct_words(code, [5, 6 ^ 0b11], check_words(code, [5, 6]))
    assert decoded.data.tolist() == [5, None]
    with pytest.raises(InputError, match="masked"):
        check_words(code, decoded.data)


def test_one_word_and_no_words():
    code = get_code("hamming-7-4")
    assert encode_bits(code, [1, 0, 1, 1]).tolist() == [0, 1, 1, 0, 0, 1, 1]
    assert decode_bits(code, [0, 1, 0, 0, 0, 1, 1]).data.tolist() == [1, 0, 1, 1]
    assert correct_words(code, 9 ^ 2, check_words(code, 9)).data == 9
    assert decode_bits(code, encode_bits(code, np.empty((0, 4)))).data.shape == (0, 4)
    assert correct_words(code, [], check_words(code, [])).data.shape == (0,)


@pytest.mark.parametrize(
    ("call", "arguments", "cause"),
    [
        (encode_bits, [[1, 0, 1]], r"shape \(\.\.\., 4\)"),
        (encode_bits, [[1, 0, 1, 2]], "between 0 and 1"),
        (encode_bits, [[[1, 0, 1, 1], [1]]], "one length"),
        (decode_bits, [[0.5] * 7], "integer array"),
        (check_words, [[16]], "between 0 and 15"),
        (check_words, [[-1]], "between 0 and 15"),
        (correct_words, [[1], [8]], "between 0 and 7"),
        (correct_words, [[1, 2], [3]], "shape"),
    ],
)
def test_bad_arrays_are_refused(call, arguments, cause):
    with pytest.raises(InputError, match=cause):
        call(get_code("hamming-7-4"), *arguments)


def test_wide_codes_are_sent_to_the_bit_functions():
    with pytest.raises(InputError, match="encode_bits"):
        check_words(get_code("secded-137-128"), [1])


def test_the_example_in_the_package_docstring():
    failed, attempted = doctest.testmod(bitmend.codes)
    assert attempted > failed == 0
