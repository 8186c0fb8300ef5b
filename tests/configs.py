"""Configuration files of any size, in each way that TOML can be written."""

from bitmend.server import load_config


def _repeated(template, separator="\n"):
    return lambda count: separator.join(template.replace("NAME", f"n{i}") for i in range(count))


STYLES = {
    "tables": _repeated('[channels.NAME]\nfaults = "loss 1%"\nreliable = true'),
    "dotted keys": _repeated('channels.NAME.mtu = 600\npeers.NAME = "127.0.0.1:7000"'),
    "one line": lambda count: "channels = {" + _repeated("NAME = {mtu = 600}", ", ")(count) + "}",
}


def load_text(folder, text, **flags):
    path = folder / "bitmend.toml"
    path.write_text(text)
    return load_config(flags, {}, path=str(path), peers=[])
