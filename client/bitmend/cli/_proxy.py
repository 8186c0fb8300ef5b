"""`bitmend proxy`."""

import dataclasses
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, TypeVar

import trio
import typer

from bitmend._base.errors import InputError
from bitmend._base.units import Address, parse_address, parse_duration
from bitmend.cli._output import JsonOption, print_json
from bitmend.link import Faults, parse_faults
from bitmend.runtime.proxy import (
    DEFAULT_IDLE_S,
    MAX_CLIENTS,
    ProxyStatistics,
    open_proxy,
)

app = typer.Typer()

_T = TypeVar("_T")
_SPARE_FILES = 32
_DROP_REASONS = {
    "relay_full": "more was waiting than the relay holds",
    "no_target": "the target could not be found or reached",
    "client_gone": "their client had been evicted",
    "send_error": "the system would not send them",
    "receive_buffer_full": "they came faster than the relay could read",
}


@app.command()
def proxy(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where clients send. Port 0 takes a free port.")
    ],
    target: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where their datagrams go.")],
    faults: Annotated[
        str, typer.Option(metavar="SPEC", help="Such as 'ber 1e-4 loss 1% delay 20ms'.")
    ] = "",
    reverse_faults: Annotated[
        str | None,
        typer.Option(metavar="SPEC", help="For the answers, or 'none'.  [default: as --faults]"),
    ] = None,
    idle_timeout: Annotated[
        str, typer.Option(metavar="TIME", help="Forget a client that is silent for this long.")
    ] = f"{DEFAULT_IDLE_S:g}s",
    as_json: JsonOption = False,
) -> None:
    """Relay any program's UDP through a faulty link, and count what happened to it.

    It runs until Ctrl-C or SIGTERM, and then prints its counters.
    """
    far = _read("--target", parse_address, target)
    address, statistics = trio.run(
        _relay,
        _read("--listen", parse_address, listen),
        far,
        _read("--faults", parse_faults, faults),
        None if reverse_faults is None else _read("--reverse-faults", parse_faults, reverse_faults),
        _read("--idle-timeout", parse_duration, idle_timeout),
    )
    if as_json:
        print_json({"listen": str(address), "target": str(far), **dataclasses.asdict(statistics)})
    else:
        _print_counters(statistics)


def _read(flag: str, parse: Callable[[str], _T], text: str) -> _T:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


async def _relay(
    listen: Address, target: Address, faults: Faults, reverse_faults: Faults | None, idle_s: float
) -> tuple[Address, ProxyStatistics]:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with open_proxy(
            listen,
            target,
            faults,
            reverse_faults,
            idle_s=idle_s,
            max_clients=_room_for_clients(),
            notify=_say,
        ) as relay:
            back = faults if reverse_faults is None else reverse_faults
            back = dataclasses.replace(back, flips=frozenset(), drops=frozenset())
            _say(
                f"listening on {relay.address} and relaying to {target}, with seed {relay.seed}\n"
                f"  forward: {str(faults) or 'no faults'}\n"
                f"  reverse: {str(back) or 'no faults'}"
            )
            await anext(signals)
            statistics = relay.statistics()
    return relay.address, statistics


def _say(news: str) -> None:
    with suppress(OSError):  # a log that nobody reads is no reason to stop relaying
        print(news, file=sys.stderr, flush=True)


def _room_for_clients() -> int:
    """Each client takes a file descriptor, and the usual soft limit is 1024 or 256."""
    wanted = MAX_CLIENTS + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return MAX_CLIENTS
    with suppress(OSError, ValueError):
        raised = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    return max(1, soft - _SPARE_FILES)


def _print_counters(statistics: ProxyStatistics) -> None:
    reverse = dataclasses.asdict(statistics.reverse)
    print(f"{'':<11}{'forward':>16}{'reverse':>16}")
    for name, count in dataclasses.asdict(statistics.forward).items():
        print(f"{name.replace('_', ' '):<11}{count:>16,}{reverse[name]:>16,}")
    clients = dataclasses.asdict(statistics.clients)
    print("clients: " + ", ".join(f"{count:,} {name}" for name, count in clients.items()))
    for cause, count in statistics.relay_drops.items():
        if count:
            print(f"lost outside the link: {count:,}, as {_DROP_REASONS[cause]}")
    if statistics.target_refusals:
        print(f"refused by the target: {statistics.target_refusals:,}")
