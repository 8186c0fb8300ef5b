"""The figures of a code, and of the parity bits that words need: as text, JSON or a plot."""

import json
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from bitmend._base.text import counted
from bitmend.cli._output import console
from bitmend.cli.code._views import decoded_json, print_columns, print_fields, verdict
from bitmend.codes import Analysis, Code, Decoded, Share, Status, bit_order, layout, parity_bits

SHOWN_IN_FULL_UP_TO = 72
_LIGHTEST_WEIGHTS = 6
_LABELLED_STEPS = 8


def analysis_json(code: Code, analysis: Analysis) -> dict[str, object]:
    shares = {
        "doubles_miscorrected": analysis.doubles_miscorrected,
        "doubles_undetected": analysis.doubles_undetected,
        "triples_miscorrected": analysis.triples_miscorrected,
        "triples_undetected": analysis.triples_undetected,
        "quadruples_undetected": analysis.quadruples_undetected,
    }
    return {
        "code": code.name,
        "n": code.n,
        "k": code.k,
        "rate": float(analysis.rate),
        "min_distance": analysis.min_distance,
        "weight_4_codewords": analysis.weight_4_codewords,
        **{name: float(share) for name, share in shares.items()},
        "exact": {name: share._asdict() for name, share in shares.items()},
        "encoder_xors": analysis.encoder_xors,
        "encoder_xor_depth": analysis.encoder_xor_depth,
        "syndrome_xors": analysis.syndrome_xors,
        "all_zeros": decoded_json(code, analysis.all_zeros),
        "all_ones": decoded_json(code, analysis.all_ones),
        "weight_distribution": analysis.weights,
        "bit_order": bit_order(code),
        "generator": [f"{row:0{code.n}b}" for row in analysis.generator],
        "offset": f"{analysis.offset:0{code.n}b}",
        "parity_check": [f"{row:0{code.n}b}" for row in analysis.parity_check],
        "definition": json.loads(code.to_json()),
    }


def print_analysis(code: Code, analysis: Analysis, *, full: bool) -> None:
    """The summary comes last, where a long listing leaves it on the screen."""
    weights = [(w, f"{count:,}") for w, count in enumerate(analysis.weights) if count]
    full = full or code.n <= SHOWN_IN_FULL_UP_TO
    if full:
        _print_matrices(code, analysis)
    print_columns(
        [("weight", "codewords"), *weights[: None if full else _LIGHTEST_WEIGHTS]], align=">>"
    )
    if analysis.offset:
        print("This code inverts check bits, so these are the distances from any one codeword.")
    if len(analysis.weights) <= code.n:
        print("This matrix is too large for codewords heavier than 4 to be counted.")
    if not full:
        print("--full shows every weight, and the matrices G and H.")
    print(flush=True)
    ability = "corrects 1 error and detects 2" if code.detects_doubles else "corrects 1 error only"
    if not code.corrects:
        ability = "detects 1 error and corrects none"
    print_fields(
        [
            ("code", f"{code.name}: {code.k} data and {counted(code.r, 'check bit')}"),
            ("bit order", bit_order(code)),
            ("rate", f"{code.k}/{code.n} = {float(analysis.rate):.4f}"),
            ("minimum distance", f"{analysis.min_distance or 'over 4'}: {ability}"),
            ("weight-4 codewords", f"{analysis.weight_4_codewords:,}"),
            ("doubles miscorrected", _share(analysis.doubles_miscorrected)),
            ("doubles undetected", None if code.corrects else _share(analysis.doubles_undetected)),
            ("triples miscorrected", _share(analysis.triples_miscorrected)),
            ("triples undetected", _share(analysis.triples_undetected)),
            ("quadruples undetected", _share(analysis.quadruples_undetected)),
            (
                "two-input XOR gates",
                f"{analysis.encoder_xors:,} to encode ({analysis.encoder_xor_depth} deep), "
                f"{analysis.syndrome_xors:,} for the syndrome",
            ),
            ("all-zero word", _stuck(code, analysis.all_zeros)),
            ("all-one word", _stuck(code, analysis.all_ones)),
        ]
    )


def _print_matrices(code: Code, analysis: Analysis) -> None:
    names = {bit.position: bit.name for bit in layout(code)}
    data = [names[position] for position in code.positions[code.k - 1 :: -1]]
    generator = list(zip(data, analysis.generator, strict=True))
    if analysis.offset:
        generator.append(("always", analysis.offset))
    checks = zip([names[p] for p in code.positions[code.k :]], analysis.parity_check, strict=True)
    for title, rows in (
        ("G: a codeword is the XOR of the rows that its data selects", generator),
        ("H: each row marks the bits that one check covers", list(checks)),
    ):
        console().print(title, style="bold", soft_wrap=True)
        spacer = " " if code.n <= 32 else ""
        for name, row in rows:
            print(f"{name:<6} {spacer.join(f'{row:0{code.n}b}')}")
        print(flush=True)


def _share(share: Share) -> str:
    return f"{share.patterns:,} of {share.total:,} ({100 * float(share):.4g}%)"


def _stuck(code: Code, decoded: Decoded) -> str:
    if decoded.status is Status.UNCORRECTABLE:
        return "uncorrectable, so a stuck bus is noticed"
    plain: dict[int | None, str] = {0: "all zeros", (1 << code.k) - 1: "all ones"}
    data = plain.get(decoded.data) or f"0x{decoded.data:X}"
    return f"{verdict(decoded.status, decoded.position)}, with data {data}"


def parity_rows(sizes: Sequence[int]) -> list[dict[str, int]]:
    return [
        {"data_bits": k, "parity_bits": r, "total_bits": k + r, "secded_parity_bits": r + 1}
        for k, r in zip(sizes, map(parity_bits, sizes), strict=True)
    ]


def print_parity_bits(sizes: Sequence[int]) -> None:
    head = ("data bits", "parity bits", "total", "overhead", "SEC-DED parity bits")
    pairs = zip(sizes, map(parity_bits, sizes), strict=True)
    print_columns([head, *((k, r, k + r, f"{r / k:.1%}", r + 1) for k, r in pairs)], align=">>>>>")


def plot_parity_bits(figure: Any, sizes: range) -> None:
    axes = figure.subplots()
    steps = [(r, list(run)) for r, run in groupby(sizes, parity_bits)]
    edges = [run[0] - 0.5 for _, run in steps] + [sizes[-1] + 0.5]
    levels = [r for r, _ in steps]
    secded = [r + 1 for r in levels]
    axes.stairs(secded, edges, baseline=None, color="C1", linestyle="--", label="SEC-DED: r + 1")
    rule = r"Hamming: the least r with $2^r \geq k + r + 1$"
    axes.stairs(levels, edges, baseline=None, color="C0", linewidth=2.5, label=rule)
    for r, run in steps[-_LABELLED_STEPS:]:
        label = f"k = {run[0]:,}" + (f"\N{EN DASH}{run[-1]:,}" if len(run) > 1 else "")
        axes.annotate(
            label, (run[0] - 0.5, r), (6, -7), textcoords="offset points", va="top", color="C0"
        )
    axes.set_yticks(range(levels[0], levels[-1] + 2))
    axes.set_ylim(levels[0] - 0.7, levels[-1] + 1.4)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="data bits, k", ylabel="parity bits", title="Parity bits against data bits")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
