"""A service in another language, which has only the .proto files."""

import os
import random


def test_node_sends_and_receives_a_file_larger_than_the_buffer(need, run, copy_project, serve):
    folder = copy_project() / "examples" / "node"
    run(need("npm"), "install", "--no-audit", "--no-fund", "--ignore-scripts", cwd=folder)
    token = {"BITMEND_TOKEN": "a-token"}
    server = serve("--max-channel-buffer-bytes", "4MiB", env=token)
    (folder / "in").write_bytes(random.Random(1).randbytes(10_000_000))

    command = (need("node"), "send-and-receive.js", "in", "out", server.address)
    assert run(*command, cwd=folder, env=os.environ | token).startswith("OUTCOME_CORRECTED")
    assert (folder / "out").read_bytes() == (folder / "in").read_bytes()
