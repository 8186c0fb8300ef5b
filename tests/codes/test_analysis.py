import json
from collections import Counter
from itertools import combinations
from math import comb

import pytest

from bitmend.codes import Status, analyze, get_code, parse_code
from tests.codes.vectors import STANDARD, random_code

SMALL = [
    *map(get_code, ["hamming-7-4", "hamming-12-8-odd", "secded-13-8-odd", "hsiao-14-9"]),
    *map(get_code, ["triangular-15-10", "triangular-13-8-odd", "teletext-8-4"]),
    random_code(10, 7, seed=1),
    random_code(3, 9, seed=2),
    parse_code('{"k": 1, "masks": [1, 1]}'),
]


@pytest.mark.parametrize("name", STANDARD)
def test_published_counts(name):
    analysis = analyze(get_code(name))
    assert analysis.min_distance == 4
    assert analysis.weight_4_codewords == STANDARD[name]["weight_4_codewords"]
    assert list(analysis.triples_miscorrected) == STANDARD[name]["triples_miscorrected"]


def test_hsiao_beats_the_textbook_code():
    assert analyze(get_code("secded-72-64")).weight_4_codewords == 11_326
    assert analyze(get_code("hsiao-72-64")).weight_4_codewords == 8_392


@pytest.mark.parametrize("code", SMALL, ids=repr)
def test_figures_agree_with_brute_force(code):
    analysis, zero = analyze(code), code.encode(0)
    weights = Counter((code.encode(data) ^ zero).bit_count() for data in range(1 << code.k))
    assert list(analysis.weights) == [weights[w] for w in range(code.n + 1)]
    assert analysis.min_distance == sorted(weights)[1]

    def share(errors, status):
        patterns = list(combinations([1 << bit for bit in range(code.n)], errors))
        return sum(code.decode(zero ^ sum(p)).status is status for p in patterns), len(patterns)

    assert analysis.doubles_miscorrected == share(2, Status.CORRECTED)
    assert analysis.triples_miscorrected == share(3, Status.CORRECTED)
    assert analysis.triples_undetected == share(3, Status.CLEAN)
    assert analysis.quadruples_undetected == share(4, Status.CLEAN)
    assert not any(
        (g & h).bit_count() % 2 for g in analysis.generator for h in analysis.parity_check
    )


def test_the_matrices_and_gates_of_hamming_7_4():
    analysis = analyze(get_code("hamming-7-4"))
    assert analysis.generator == (0b1110000, 0b1001100, 0b0101010, 0b1101001)
    assert analysis.parity_check == (0b1010101, 0b0110011, 0b0001111)
    assert (analysis.encoder_xors, analysis.encoder_xor_depth, analysis.syndrome_xors) == (6, 2, 9)


def test_inversion_makes_stuck_words_uncorrectable():
    plain, inverted = (analyze(get_code(f"opentitan-{inv}72-64")) for inv in ("", "inv-"))
    assert plain.all_zeros.status is Status.CLEAN
    assert inverted.all_zeros.status is inverted.all_ones.status is Status.UNCORRECTABLE


def test_the_largest_codes_match_closed_forms():
    assert analyze(get_code("hamming-511-502")).weights[3] == 511 * 510 // 6
    assert analyze(get_code("secded-512-502")).weights[4] == comb(512, 3) // 4
    # A full triangle's codewords are the cycles of the complete graph on r + 1 points.
    weights = analyze(get_code("triangular-528-496")).weights
    assert weights[3:6] == (comb(33, 3), 3 * comb(33, 4), 12 * comb(33, 5))
    assert sum(weights) == 2**496
    assert sum(analyze(get_code("triangular-512-480")).weights) == 2**480


def test_a_matrix_too_large_to_enumerate_still_gets_its_error_shares():
    # 25 checks in a ring, with a data bit between neighbours and next neighbours: no row symmetry.
    edges = [(j, (j + step) % 25) for step in (1, 2) for j in range(25)]
    masks = [sum(1 << i for i, edge in enumerate(edges) if j in edge) for j in range(25)]
    analysis = analyze(parse_code(json.dumps({"k": 50, "masks": masks})))
    # Each edge with its two checks, and 25 triangles; 6 paths about each check, and 25 squares.
    assert analysis.weights == (1, 0, 0, 50 + 25, 6 * 25 + 25)
    assert analyze(random_code(40, 32, seed=3)).min_distance is None
