"""The shipped Envoy configuration before three real servers, and the Kubernetes manifests."""

import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import grpc
import pytest
import yaml

from bitmend.client import Client, FileEnd, NotFoundError, UnavailableError
from bitmend.server import SETTINGS
from bitmend.v1 import channel_pb2, channel_pb2_grpc
from tests.metrics import scrape
from tests.processes import free_port, stop, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
NAMES = [f"name-{number}" for number in range(60)]
TOKEN = {"BITMEND_TOKEN": "a-token"}


def hosts_of(config):
    """Both clusters share this list, through a YAML alias."""
    endpoints = config["static_resources"]["clusters"][0]["load_assignment"]["endpoints"]
    return endpoints[0]["lb_endpoints"]


def endpoints_of(config):
    return [each["endpoint"]["address"]["socket_address"] for each in hosts_of(config)]


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda address: stack.enter_context(Client(address, token="a-token"))


@pytest.fixture
def servers(serve):
    return [serve("--metrics", "127.0.0.1:0", env=TOKEN) for _ in range(3)]


@pytest.fixture
def balance(need, connect, tmp_path):
    """Starts Envoy with nothing changed but the addresses, and gives a client of it."""
    with ExitStack() as stack:

        def balance(servers, port=None):
            config, port = yaml.safe_load((DEPLOY / "envoy.yaml").read_text()), port or free_port()
            listener = config["static_resources"]["listeners"][0]["address"]["socket_address"]
            listener.update(address="127.0.0.1", port_value=port)
            del hosts_of(config)[len(servers) :]
            for endpoint, server in zip(endpoints_of(config), servers, strict=True):
                endpoint.update(address="127.0.0.1", port_value=int(server.address.split(":")[1]))
            path = tmp_path / f"{port}.yaml"
            path.write_text(yaml.safe_dump(config))
            flags = ("--concurrency", "1", "--disable-hot-restart", "--log-level", "error")
            stack.callback(stop, subprocess.Popen([need("envoy"), "-c", path, *flags]))
            client = connect(f"127.0.0.1:{port}")
            wait_until(lambda: succeeds(client.is_serving))
            return client

        yield balance


def succeeds(call):
    with suppress(UnavailableError):
        return call()


def transmits(server):
    return scrape(server.addresses["metrics"]).get("rpcs_total/OK/TransportService/Transmit", 0)


def carries(client, name):
    client.send(name, [name.encode()])
    with client.receive(name) as inbox:
        message, end = next(inbox), next(inbox)
    return message.payload == name.encode() and isinstance(end, FileEnd)


def test_names_keep_to_one_server_and_other_calls_spread(servers, balance, connect):
    client = balance(servers)
    for name in NAMES:
        client.create_channel(name)
        client.create_memory(name, 4096)
    for name in NAMES:
        assert carries(client, f" {name.upper()}")
        client.write_memory(name, 0, b"x")
        assert client.read_memory(name, 0, 1) == b"x"
        assert list(client.scrub_memory(name))
    shares = [{each.name for each in connect(s.address).list_channels()} for s in servers]
    assert Counter(name for share in shares for name in share) == Counter(NAMES)
    assert min(map(len, shares)) >= 10
    assert {each.name for each in client.list_channels()} in shares

    for _ in range(90):
        assert client.transmit(b"x").intact
    assert [transmits(server) for server in servers] == [30, 30, 30]


def test_a_killed_server_takes_only_its_own_names(servers, serve, balance, connect):
    client = balance(servers)
    for name in NAMES:
        client.create_channel(name)
    lost = sorted(each.name for each in connect(servers[0].address).list_channels())
    with client.receive(lost[0]) as inbox:
        servers[0].kill()
        with pytest.raises(UnavailableError):
            next(inbox)

    for _ in range(30):
        assert client.transmit(b"x").intact
    assert all(carries(client, name) for name in NAMES if name not in lost)
    for name in lost:
        with pytest.raises(UnavailableError):
            client.create_channel(name)

    # It comes back at another address, as a pod does, and has the same names.
    reborn = serve(env=TOKEN)
    client = balance([reborn, *servers[1:]])
    with pytest.raises(NotFoundError):
        client.get_channel(lost[0])
    for name in lost:
        client.create_channel(name)
    assert [each.name for each in connect(reborn.address).list_channels()] == lost


def test_other_calls_answer_beside_40_paused_consumers_and_40_held_back_senders(serve, balance):
    server = serve("--max-channel-buffer-bytes", "4MiB", env=TOKEN)
    port, names, taken = free_port(), NAMES[:40], Counter()
    client = balance([server], port)
    message, most_messages = bytes(256 << 10), 400

    def messages(name):
        for _ in range(most_messages):
            taken[name] += 1
            yield message

    def all_senders_wait():
        before = taken.total()
        time.sleep(1)
        return len(taken) == len(names) and taken.total() == before

    # Without the probe, gRPC keeps its own window small, and the backlog stays in Envoy.
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    with (
        ThreadPoolExecutor(len(names)) as pool,
        grpc.insecure_channel(f"127.0.0.1:{port}", options) as connection,
        client,
    ):
        consumers = []
        for name in names:
            client.create_channel(name)
            metadata = [("authorization", "Bearer a-token"), ("bitmend-name", name)]
            stub = channel_pb2_grpc.ChannelServiceStub(connection)
            consumers.append(stub.Receive(channel_pb2.ReceiveRequest(name=name), metadata=metadata))
        senders = [pool.submit(client.send, name, messages(name)) for name in names]
        wait_until(all_senders_wait)
        assert not any(call.done() for call in (*consumers, *senders))

        # On the senders' own connection, and with more data than one window update would free.
        client.create_memory("other", 1 << 20, timeout_s=30)
        for byte in b"abcd":
            client.write_memory("other", 0, bytes([byte]) * (1 << 20), timeout_s=30)
            assert client.read_memory("other", 0, 1 << 20, timeout_s=30).count(byte) == 1 << 20
        assert client.transmit(b"x", timeout_s=30).intact


def test_paused_streams_cannot_fill_half_of_a_connections_window():
    """HTTP/2 libraries renew a window only when half of it has been consumed."""
    envoy = yaml.safe_load((DEPLOY / "envoy.yaml").read_text())["static_resources"]
    manager = envoy["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    http2 = manager["http2_protocol_options"]
    paused_bytes = http2["max_concurrent_streams"] * http2["initial_stream_window_size"]
    assert paused_bytes < http2["initial_connection_window_size"] / 2


def test_the_manifests_fit_the_kubernetes_schemas(need, run):
    report = run(need("kubernetes-validate"), "--strict", *MANIFESTS)
    resources = sum(len(list(yaml.safe_load_all(path.read_text()))) for path in MANIFESTS)
    assert report.count(" passed ") == resources


def test_the_manifests_agree_with_envoy_and_the_server():
    documents = [each for path in MANIFESTS for each in yaml.safe_load_all(path.read_text())]
    (servers,) = (each["spec"] for each in documents if each["kind"] == "StatefulSet")
    pods = [f"bitmend-{number}" for number in range(servers["replicas"])]
    envoy = yaml.safe_load((DEPLOY / "envoy.yaml").read_text())
    assert [endpoint["address"] for endpoint in endpoints_of(envoy)] == pods
    assert set(pods) <= {
        each["metadata"]["name"] for each in documents if each["kind"] == "Service"
    }
    variables = {each["name"] for each in servers["template"]["spec"]["containers"][0]["env"]}
    assert variables <= {setting.variable for setting in SETTINGS}
