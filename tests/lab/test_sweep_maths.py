"""The sweep's intervals and closed forms, against published values and brute force."""

import itertools
import math

import numpy as np
import pytest

from bitmend.codes import get_code
from bitmend.lab.sweep._maths import block_error_rate, frame_error_rate, proportion, ratio
from bitmend.link import parse_faults


@pytest.mark.parametrize(
    ("count", "total", "low", "high"),
    # Newcombe (1998), "Two-sided confidence intervals for the single proportion", score method.
    [
        (81, 263, 0.2553, 0.3662),
        (15, 148, 0.0624, 0.1605),
        (0, 20, 0, 0.1611),
        (1, 29, 0.0061, 0.1718),
    ],
)
def test_one_group_gives_the_wilson_interval(count, total, low, high):
    estimate = proportion([count], [total])
    assert (estimate.low, estimate.high) == pytest.approx((low, high), abs=1e-4)


@pytest.mark.parametrize("clump", [1, 20])
def test_intervals_cover_the_truth_also_when_errors_come_in_clumps(clump):
    experiments = clump * np.random.default_rng(1).binomial(2000 // clump, 0.05, (1000, 32))
    estimates = [proportion(counts, [2000] * 32) for counts in experiments.tolist()]
    assert 0.93 <= np.mean([e.low <= 0.05 <= e.high for e in estimates]) <= 0.98


def test_a_ratio_of_equal_runs_has_student_s_interval():
    counts = [48, 52, 50, 47, 53, 50]
    estimate = ratio(counts, [100] * 6)
    reach = 2.5706 * np.std(counts, ddof=1) / math.sqrt(6) / 100
    assert (estimate.value, estimate.high - estimate.value) == pytest.approx((0.5, reach), rel=5e-3)


def test_nothing_observed_says_nothing():
    estimate = proportion([0, 0], [0, 0])
    assert math.isnan(estimate.value)
    assert (estimate.low, estimate.high) == (0, 1)


def test_the_block_error_rate_is_the_binomial_tail_even_where_that_cancels():
    code = get_code("secded-72-64")
    expected = 1 - 0.999**72 - 72 * 1e-3 * 0.999**71
    assert block_error_rate(code, parse_faults("ber 1e-3")) == pytest.approx(expected)
    assert block_error_rate(code, parse_faults("ber 1e-12")) / 1e-24 == pytest.approx(2556)


def test_the_frame_error_rate_counts_every_error_pattern_that_a_header_survives():
    code, p = get_code("secded-8-4"), 0.02
    survives = 0.0
    for bits in itertools.product((0, 1), repeat=8):
        data, checks = bits[:4], bits[4:]
        syndrome = 0
        for column in itertools.compress(code.columns, bits):
            syndrome ^= column
        if [syndrome == column for column in code.columns[:4]] == list(data):
            weight = sum(data) + sum(checks)
            survives += p**weight * (1 - p) ** (8 - weight)
    block_survives = (1 - p) ** 8 + 8 * p * (1 - p) ** 7
    assert frame_error_rate(code, 16, parse_faults("ber 0.02 loss 10% delay 1s")) == pytest.approx(
        1 - 0.9 * survives**48 * block_survives**16
    )


@pytest.mark.parametrize(
    ("extra", "has_block_form"),
    [
        ("burst 1e-6 9", False),
        ("ber gemodel 1e-3 0.1 0.1", False),
        ("corrupt 1%", False),
        ("truncate 1%", False),
        ("flip 0:0", False),
        ("loss gemodel 1% 10%", True),
        ("drop-at 3", True),
        ("delay 1ms limit 5", True),
    ],
)
def test_no_closed_form_is_claimed_where_it_does_not_hold(extra, has_block_form):
    code, faults = get_code("secded-72-64"), parse_faults(f"ber 1e-3 {extra}")
    assert frame_error_rate(code, 128, faults) is None
    assert (block_error_rate(code, faults) is not None) == has_block_form
