"""The shipped Envoy configuration before three real servers, and the Kubernetes manifests."""

import subprocess
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import yaml

from bitmend.client import Client, FileEnd, NotFoundError, UnavailableError
from bitmend.server import SETTINGS
from tests.metrics import scrape
from tests.processes import free_port, stop, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
NAMES = [f"name-{number}" for number in range(60)]
TOKEN = {"BITMEND_TOKEN": "a-token"}


def endpoints_of(config):
    """Both clusters share this list, through a YAML alias."""
    endpoints = config["static_resources"]["clusters"][0]["load_assignment"]["endpoints"]
    return [each["endpoint"]["address"]["socket_address"] for each in endpoints[0]["lb_endpoints"]]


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

        def balance(servers):
            config, port = yaml.safe_load((DEPLOY / "envoy.yaml").read_text()), free_port()
            listener = config["static_resources"]["listeners"][0]["address"]["socket_address"]
            listener.update(address="127.0.0.1", port_value=port)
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
