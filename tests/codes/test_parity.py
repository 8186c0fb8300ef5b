"""The single parity bit, held against counting the ones by hand."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from bitmend.codes import (
    Decoded,
    InputError,
    Status,
    analyze,
    check_words,
    correct_words,
    decode_bits,
    encode_bits,
    explain,
    get_code,
    parse_code,
)

SMALL = [(k, odd) for k in (1, 2, 4, 7) for odd in (False, True)]


def parity_code(k, odd):
    return get_code(f"parity-{k + 1}-{k}{'-odd' * odd}")


def words(length):
    return ["".join(digits) for digits in product("01", repeat=length)]


@pytest.mark.parametrize(("k", "odd"), SMALL)
def test_a_codeword_is_the_data_followed_by_its_parity_bit(k, odd):
    code = parity_code(k, odd)
    for data in words(k):
        expected = data + str((data.count("1") + odd) % 2)
        assert f"{code.encode(int(data, 2)):0{k + 1}b}" == explain(code, data).codeword == expected
        assert "".join(map(str, encode_bits(code, list(map(int, data))))) == expected
        assert f"{code.reversed().encode(int(data[::-1], 2)):0{k + 1}b}" == expected[::-1]


@pytest.mark.parametrize(("k", "odd"), SMALL)
def test_no_decoder_ever_corrects(k, odd):
    code, received = parity_code(k, odd), words(k + 1)
    holds = [word.count("1") % 2 == odd for word in received]
    for word, is_codeword in zip((int(word, 2) for word in received), holds, strict=True):
        clean = Decoded(Status.CLEAN, word >> 1, word, None, 0)
        lost = Decoded(Status.UNCORRECTABLE, None, None, None, 1)
        assert code.decode(word) == (clean if is_codeword else lost)

    values = np.array([int(word, 2) for word in received], np.uint64)
    assert ((check_words(code, values >> 1) == values & 1) == holds).all()
    for result in (
        decode_bits(code, [list(map(int, word)) for word in received]),
        correct_words(code, values >> 1, values & 1),
    ):
        assert (result.status == np.where(holds, Status.CLEAN, Status.UNCORRECTABLE)).all()
        assert (result.position == -1).all()


@pytest.mark.parametrize(("k", "odd"), SMALL)
def test_the_analysis_agrees_with_trying_every_error(k, odd):
    code = parity_code(k, odd)
    tried = Counter(
        (error.bit_count(), code.decode(code.encode(0) ^ error).status)
        for error in range(1 << code.n)
    )
    found = analyze(code)
    assert (found.min_distance, code.corrects, code.detects_doubles) == (2, False, False)
    assert list(found.weights) == [tried[weight, Status.CLEAN] for weight in range(code.n + 1)]
    assert found.doubles_undetected == (tried[2, Status.CLEAN],) * 2
    assert found.doubles_miscorrected.patterns == tried[2, Status.CORRECTED]
    assert found.triples_miscorrected.patterns == tried[3, Status.CORRECTED]
    assert found.quadruples_undetected.patterns == tried[4, Status.CLEAN]


def test_the_longest_code_has_every_even_word():
    weights = analyze(get_code("parity-513-512")).weights
    assert (sum(weights[0::2]), sum(weights[1::2])) == (1 << 512, 0)


def test_the_working_says_what_one_bit_cannot_know():
    code = get_code("parity-5-4")
    assert "cannot tell which" in explain(code, "10101").steps[-2]
    assert "also pass with two errors" in explain(code, "10001").steps[-2]


def test_its_definition_gives_the_same_code_and_a_partial_parity_is_refused():
    code = parse_code(get_code("parity-5-4-odd").to_json())
    assert (code.encode(0b1011), code.decode(0b10111).status) == (0b10110, Status.UNCORRECTABLE)
    with pytest.raises(InputError, match="cannot correct single errors"):
        parse_code('{"k": 4, "masks": [7]}')
