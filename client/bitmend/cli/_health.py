"""`bitmend health`, which is also the container's health check."""

import typer

from bitmend.cli._connect import ServerOption, connect
from bitmend.cli._exit import FAILURE
from bitmend.cli._output import JsonOption, print_json

app = typer.Typer()


@app.command()
def health(server: ServerOption = None, as_json: JsonOption = False) -> None:
    """Ask a server whether it is serving. The exit status is 0 only if it is."""
    with connect(server) as client:
        serving = client.is_serving(timeout_s=5)
    if as_json:
        print_json({"serving": serving})
    else:
        print("serving" if serving else "not serving")
    raise typer.Exit(0 if serving else FAILURE)
