"""The `bitmend` command: the only package that sees both the SDK and the server."""

from bitmend.cli._main import main

__all__ = ["main"]
