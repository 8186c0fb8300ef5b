"""Carry a message through noise, and never mistake damage for data.

Start `bitmend serve`, then run: python examples/with_blocking_code.py [HOST:PORT]
"""

import sys

from bitmend.client import Client, DataLossError

message = b"The quick brown fox jumps over the lazy dog. " * 200

with Client(*sys.argv[1:2]) as client:
    delivery = client.transmit(message, faults="ber 1e-4 seed 1", timeout_s=30)
    print(f"light noise: {delivery.report.blocks.corrected} blocks corrected")
    print(f"  intact: {delivery.payload == message}")

    delivery = client.transmit(message, faults="ber 1e-2 seed 1", timeout_s=30)
    try:
        print(delivery.payload)
    except DataLossError as error:
        print(f"heavy noise: {error}")

    delivery = client.transmit(message, faults="ber 1e-2 seed 1", reliable=True, timeout_s=30)
    print(f"heavy noise, reliably: {delivery.report.frames.resent} frames resent")
    print(f"  intact: {delivery.payload == message}")
