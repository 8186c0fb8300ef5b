"""`transmit --map`, `channel watch --events`, and what a summary says of its blocks."""

import json
import re
import subprocess

import pytest

from bitmend._base.units import MIB
from tests.frames.model import body_bit


def flips(*places):
    """Each place is a datagram, a block, and how many of its bits to flip."""
    bits = [f"{at}:{body_bit(i, block)}" for at, block, count in places for i in range(count)]
    return "flip " + ",".join(bits)


@pytest.fixture
def transmit(cli, server):
    def run(size_bytes, *flags, columns=80):
        flags += ("--map", "--server", server.address)
        screen = {"COLUMNS": str(columns), "LINES": "24"}
        return cli("transmit", "-", *flags, stdin=bytes(size_bytes), env=screen)

    return run


def test_a_small_file_has_a_row_for_each_frame(transmit):
    result = transmit(400, "--mtu", 192, "--faults", flips((0, 3, 1), (1, 15, 2)) + " drop-at 2")
    assert result.status == 3
    assert result.stdout.splitlines()[:5] == [
        "blocks: . clean   c corrected   X uncorrectable",
        "frame 0  . . . c . . . . . . . . . . . .  bytes 0-123    CRC good",
        "frame 1  . . . . . . . . . . . . . . . X  bytes 124-247  CRC failed",
        "frame 2  lost or unreadable: bytes 248-371",
        "frame 3  . . . . . . . .                  bytes 372-399  CRC good",
    ]


def test_blocks_in_a_replaced_copy_are_told_from_damage(transmit):
    lines = transmit(100, "--reliable", "--faults", flips((0, 2, 2))).stdout.splitlines()
    assert lines[1].startswith("frame 0  . . x . ")
    assert lines[3] == "corrected: 100 B, every byte verified"
    assert lines[4].endswith("1 uncorrectable (in copies that were then replaced)")
    assert "replaced" not in transmit(100, "--faults", flips((0, 2, 2))).stdout


@pytest.mark.parametrize(("columns", "most_cells"), [(60, 1 << 16), (120, 1 << 16), (80, 256)])
def test_a_large_file_fits_the_terminal_with_each_mark_in_its_place(
    transmit, monkeypatch, columns, most_cells
):
    monkeypatch.setattr("bitmend.cli.transfer._map._MAX_CELLS", most_cells)
    faults = flips((500, 0, 1), (1500, 0, 2)) + " drop-at 2057"
    lines = transmit(2 * MIB, "--faults", faults, columns=columns).stdout.splitlines()
    rows = [line for line in lines if line.startswith("byte")]
    assert len(lines) < 24
    assert max(map(len, rows)) == columns or most_cells == 256
    frames = int(re.search(r"worst block of (\d+) frames", lines[1])[1])
    marks = "".join(row.split()[-1] for row in rows)
    found = {at: mark for at, mark in enumerate(marks) if mark != "."}
    assert found == {500 // frames: "c", 1500 // frames: "X", 2057 // frames: "_"}
    assert int(rows[1].split()[1].replace(",", "")) == 1020 * frames * len(rows[0].split()[-1])


def test_blocks_that_are_not_listed_are_not_drawn_as_clean(transmit, monkeypatch):
    monkeypatch.setattr("bitmend.cli.transfer._transmit._MOST_EVENTS", 1)
    result = transmit(200, "--mtu", 192, "--faults", flips((0, 0, 1), (1, 0, 1)))
    assert "? too many to list" in result.stdout
    assert "frame 1  ? ? ? " in result.stdout


def test_the_map_changes_no_report_and_keeps_out_of_the_json(cli, transmit):
    flags = ("--faults", "ber 2e-3 seed 4", "--reliable", "--json")
    drawn = transmit(200_000, *flags)
    assert json.loads(drawn.stdout) == cli("transmit", "-", *flags, stdin=bytes(200_000)).json
    assert drawn.stderr.startswith("blocks:")
    assert "lost or unreadable" in transmit(0, "--faults", "loss 100%").stdout


@pytest.mark.parametrize("as_json", [False, True])
def test_watching_events(client, server, spawn, as_json):
    client.create_channel("feed", faults="corrupt 100% seed 1", max_events=1)
    flags = ("--events", "--count", 2, "--server", server.address, *["--json"] * as_json)
    watcher = spawn("channel", "watch", "feed", *flags)
    for _ in range(1200):  # until the watcher has started, and has seen two
        client.send("feed", bytes(10_000))
        try:
            watcher.wait(0.05)
            break
        except subprocess.TimeoutExpired:
            continue
    first, gap, _ = watcher.stdout.read().decode().splitlines()
    if as_json:
        assert [json.loads(line)["kind"] for line in (first, gap)] == ["corrected", "skipped"]
    else:
        assert re.fullmatch(r"file \d+, message at byte 0, frame \d, .*: corrected bit .*", first)
        assert re.fullmatch(r"skipped \d blocks: too many to list", gap)
