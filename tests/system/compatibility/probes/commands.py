"""Runs command lines through the installed entry point, and gives each one's status and output."""

import json
import os
import shlex
import sys
import tempfile
from importlib.metadata import entry_points
from unittest import mock


def run(main, line):
    words, variables = shlex.split(line), {}
    while words[0].startswith("BITMEND_"):
        name, _, value = words.pop(0).partition("=")
        variables[name] = value
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as stdout,
        tempfile.TemporaryFile("w+", encoding="utf-8") as stderr,
    ):
        with (
            mock.patch.multiple(sys, stdout=stdout, stderr=stderr, argv=["bitmend", *words]),
            mock.patch.dict(os.environ, variables),
        ):
            status = main()
        stdout.seek(0)
        stderr.seek(0)
        return status, stdout.read(), stderr.read()


if __name__ == "__main__":
    (script,) = entry_points(group="console_scripts", name="bitmend")
    print(json.dumps([run(script.load(), line) for line in json.load(sys.stdin)]))
