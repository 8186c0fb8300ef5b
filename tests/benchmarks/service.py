"""The SDK against a real server, beside bare grpcio doing nothing with the same messages."""

import random
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import grpc
from google.protobuf.wrappers_pb2 import BytesValue

from bitmend.client import Client
from tests.benchmarks.measuring import MIB, heading, medians, require, show, speed
from tests.channels import take_file
from tests.processes import ServerProcess

RANDOM = random.Random(1)
LARGE = [RANDOM.randbytes(MIB) for _ in range(8)] * 16
SMALL = [RANDOM.randbytes(256) for _ in range(50_000)]


def latency(call):
    def run():
        times = []
        for message in SMALL[:400]:
            start = time.perf_counter()
            answer = call(message)
            times.append(time.perf_counter() - start)
            require(answer == message, "an answer is wrong")
        return statistics.median(times)

    return run


def echo_is_right(channel, messages):
    answers = channel.stream_stream("/Echo/Stream")(iter(messages))
    return all(answer == message for answer, message in zip(answers, messages, strict=True))


def protobuf_echo_is_right(channel, messages):
    call = channel.stream_stream(
        "/Echo/Protobuf", BytesValue.SerializeToString, BytesValue.FromString
    )
    answers = call(BytesValue(value=message) for message in messages)
    return all(answer.value == message for answer, message in zip(answers, messages, strict=True))


def exchange_is_right(client):
    """About one message in thirty has an uncorrectable block, and must say so."""
    with client.exchange(LARGE, faults="ber 1e-5") as exchange:
        pairs = zip(exchange, LARGE, strict=True)
        is_right = all(not each.intact or each.payload == message for each, message in pairs)
    return is_right and sum(each.length for each in exchange.summary.damaged_ranges) < MIB


def channel_is_right(client):
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(client.send, "bench", (message for message in SMALL))
        return take_file(client, "bench")[0] == SMALL and sending.result().intact


def compare(title, bare, ours, figure, *, rounds, raw=None, **target):
    """The target is held against the better of `bare`. `raw` is shown beside it."""
    heading(title)
    results = medians({**bare, **(raw or {}), "bitmend": ours}, rounds=rounds)
    for name, result in results.items():
        if name != "bitmend":
            show(name, figure(result))
    label, result = f"bitmend {title.split(',')[0]}", results["bitmend"]
    better = max if "at_least" in target else min
    show(label, figure(result), result / better(results[name] for name in bare), **target)
    if raw:
        show(f"{label}, against raw bytes", "", result / better(results[name] for name in raw))


def main():
    with ExitStack() as stack:
        command = [sys.executable, "-m", "tests.benchmarks.bare_grpc"]
        echo = stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        options = [("grpc.enable_http_proxy", 0)]
        channels = {
            f"bare grpcio, {kind}": stack.enter_context(
                grpc.insecure_channel(f"127.0.0.1:{int(port)}", options)
            )
            for kind, port in zip(
                ("threads", "asyncio"), echo.stdout.readline().split(), strict=True
            )
        }
        client = stack.enter_context(Client(stack.enter_context(ServerProcess()).address))
        client.create_channel("bench")

        def bare_streams(size, messages, echo=echo_is_right, kind="raw bytes"):
            return {
                f"{name}, {kind}": speed(size, partial(echo, channel, messages), bool)
                for name, channel in channels.items()
            }

        size = len(LARGE) * MIB
        compare(
            "Exchange, 1 MiB messages at ber 1e-5",
            bare_streams(size, LARGE, protobuf_echo_is_right, "protobuf"),
            speed(size, partial(exchange_is_right, client), bool),
            lambda rate: f"{rate / 1e6:.0f} MB/s",
            rounds=9,
            raw=bare_streams(size, LARGE),
            at_least=0.5,
        )
        compare(
            "Transmit, 256 bytes, median latency",
            {name: latency(c.unary_unary("/Echo/Unary")) for name, c in channels.items()},
            latency(lambda message: client.transmit(message).payload),
            lambda seconds: f"{seconds * 1e6:.0f} us",
            rounds=15,
            at_most=3,
        )
        compare(
            "Channel, 256-byte messages from Send to Receive",
            bare_streams(5000, SMALL[:5000]),
            speed(len(SMALL), partial(channel_is_right, client), bool),
            lambda rate: f"{rate:,.0f}/s",
            rounds=7,
            at_least=3,
        )
