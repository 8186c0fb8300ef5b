"""Two real servers with the proxy between them, each killed and restarted in turn."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from bitmend.client import BitmendError, Client, TransferError, UnavailableError
from tests.channels import ProxyProcess, take_file
from tests.processes import wait_until
from tests.transport.harness import data

FAULTS = "ber 2e-3 loss 5% duplicate 2% truncate 2% delay 3ms 2ms"
HALF = [data(100_000, i) for i in range(3)]


class Rig:
    def __init__(self, stack, serve, key_file):
        self._stack, self._serve, self._key = stack, serve, ("--key-file", key_file)
        self.pool = stack.enter_context(ThreadPoolExecutor())
        self.go_on = threading.Event()
        stack.callback(self.go_on.set)
        self.start_far("127.0.0.1:0")
        self.start_proxy("127.0.0.1:0")
        self.start_near()

    def start_far(self, udp):
        self.far_process = self._serve("--udp", udp, *self._key)
        self.far = self._stack.enter_context(Client(self.far_process.address))

    def start_proxy(self, listen):
        target = self.far_process.addresses["udp"]
        self.proxy = self._stack.enter_context(ProxyProcess(target, FAULTS, listen=listen))

    def start_near(self):
        peer = f"far={self.proxy.address}"
        self.near_process = self._serve("--udp", "127.0.0.1:0", "--peer", peer, *self._key)
        self.near = self._stack.enter_context(Client(self.near_process.address))

    def open(self, **options):
        self.near.create_channel("feed", peer="far", reliable=True, **options)

    def send_half(self):
        """Starts a file whose second half waits for `go_on`."""

        def source():
            yield from HALF
            self.go_on.wait(120)
            yield from HALF

        sending = self.pool.submit(self.near.send, "feed", source(), timeout_s=120)
        wait_until(lambda: self.far.get_channel("feed").waiting == len(HALF))
        return sending

    def assert_works(self):
        assert self.near.send("feed", HALF[::-1], timeout_s=120).intact
        payloads, end = take_file(self.far, "feed")
        assert (payloads, end.complete) == (HALF[::-1], True)


@pytest.fixture
def rig(serve, tmp_path):
    key_file = tmp_path / "key"
    key_file.write_text("a key that both servers hold\n")
    with ExitStack() as stack:
        yield Rig(stack, serve, key_file)


def test_a_file_outlives_the_proxy(rig):
    rig.open()
    sending = rig.send_half()
    rig.proxy.kill()
    rig.go_on.set()
    wait_until(lambda: rig.near.get_channel("feed").sent_messages == 2 * len(HALF))
    rig.start_proxy(rig.proxy.address)
    assert sending.result().intact
    assert take_file(rig.far, "feed")[0] == HALF * 2


def test_a_far_server_that_restarts_fails_the_file_and_the_channel_opens_again(rig):
    rig.open(give_up_s=100)
    sending = rig.send_half()
    rig.far_process.kill()
    rig.start_far(rig.far_process.addresses["udp"])
    with pytest.raises(TransferError, match="restarted"):
        sending.result()
    rig.assert_works()


def test_a_far_server_that_stays_down_is_given_up_on(rig):
    rig.open(give_up_s=3)
    sending = rig.send_half()
    rig.far_process.kill()
    with pytest.raises(TransferError, match="gave up after 3 s"):
        sending.result()
    with pytest.raises(UnavailableError, match="did not answer"):
        rig.near.send("feed", HALF)
    rig.start_far(rig.far_process.addresses["udp"])
    wait_until(lambda: rig.near.get_channel("feed").state == "open")
    rig.assert_works()


def test_a_near_server_that_restarts_leaves_an_incomplete_file_and_sends_anew(rig):
    rig.open()
    sending = rig.send_half()
    rig.near_process.kill()
    with pytest.raises(BitmendError):
        sending.result()
    rig.start_near()
    rig.open()
    payloads, end = take_file(rig.far, "feed")
    assert (payloads, end.complete) == (HALF, False)
    rig.assert_works()


def test_a_near_server_that_stays_down_leaves_an_incomplete_file(rig):
    rig.open(give_up_s=3)
    rig.send_half()
    rig.near_process.kill()
    assert not take_file(rig.far, "feed")[1].complete
    assert "silent" in rig.far.get_channel("feed").failure
