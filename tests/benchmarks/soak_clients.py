"""The soak's clients. Each writes what it knows to a ledger, which outlives it."""

import itertools
import os
import random
import sys
import threading
import time
import traceback
from contextlib import suppress

from bitmend.client import Client, FileEnd, StateError

CHANNELS = [f"soak-{number}" for number in range(100)]
GROUPS = 5
WATCHERS_OF_EACH = 10
MESSAGES = 8
MESSAGE_BYTES = 8192


def message(file, part):
    label = f"{file} {part} ".encode()
    return label + random.Random(label).randbytes(MESSAGE_BYTES - len(label))


def send(client, name, note):
    for number in itertools.count():
        file = f"{name}/{time.time_ns()}/{number}"
        # Drawn one by one, so that kills land inside files.
        if client.send(name, (message(file, part) for part in range(MESSAGES))).intact:
            note(file)
        time.sleep(0.5)


def receive(client, name, note):
    while True:
        # The server may not know yet that the last receiver is dead.
        with suppress(StateError), client.receive(name) as inbox:
            for item in inbox:
                if isinstance(item, FileEnd):
                    note(f"{name} {item.index} - end")
                    continue
                file, part, _ = item.payload.decode("latin-1").split(" ", 2)
                right = file.startswith(f"{name}/") and item.payload == message(file, part)
                note(f"{name} {item.index} {file} {part if right else 'wrong'}")
        time.sleep(0.1)


def watch(client, name, note):
    with client.watch_channel(name, interval_s=10) as views:
        for _ in views:
            pass


def crash(failure):
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main(address, folder, lifetime_s, role, group):
    path = os.path.join(folder, "confirmed" if role == "send" else "received")
    ledger = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def note(line):
        os.write(ledger, f"{line}\n".encode())

    threading.excepthook = crash
    client, work = Client(address), {"send": send, "receive": receive, "watch": watch}[role]
    for name in CHANNELS[int(group) :: GROUPS] * (WATCHERS_OF_EACH if work is watch else 1):
        threading.Thread(target=work, args=(client, name, note), daemon=True).start()
    time.sleep(float(lifetime_s))


if __name__ == "__main__":
    main(*sys.argv[1:])
