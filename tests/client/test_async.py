"""The asynchronous client, under both trio and asyncio."""

import itertools
from unittest import mock

import anyio
import anyio.to_thread
import pytest

from bitmend.client import StateError
from tests.processes import wait_until
from tests.toy_service import AsyncToyClient, toy_server


@pytest.fixture(params=["trio", "asyncio"])
def run(request):
    with toy_server() as (server, toy):

        async def main(scenario):
            async with AsyncToyClient(server.address) as client:
                await scenario(client, toy)

        yield lambda scenario: anyio.run(main, scenario, backend=request.param)


async def open_calls_reach(toy, count):
    await anyio.to_thread.run_sync(wait_until, lambda: toy.open_calls == count)


async def pieces(*values, then=None):
    for value in values:
        await anyio.sleep(0)
        yield value
    if then:
        await then()


def test_calls_take_plain_and_asynchronous_payloads(run):
    async def scenario(client, toy):
        assert await client.is_serving()
        assert await client.join([b"a", b"b"]) == b"ab"
        assert await client.join(payloads=pieces(b"a", b"b")) == b"ab"
        async with client.echo(pieces(b"ab", b"c")) as stream:
            assert bytes([value async for value in stream]) == b"abc"

    run(scenario)


def test_buffered_results_need_no_thread(run):
    async def scenario(client, toy):
        async with client.echo([bytes(1000)]) as stream:
            with mock.patch("anyio.to_thread.run_sync", wraps=anyio.to_thread.run_sync) as hops:
                assert len([value async for value in stream]) == 1000
        assert hops.call_count == 2

    run(scenario)


def test_cancelling_ends_the_calls_however_many_wait(run):
    async def scenario(client, toy):
        async with anyio.create_task_group() as tasks:
            for _ in range(50):
                tasks.start_soon(client.call, "Wait")
            await open_calls_reach(toy, 50)
            tasks.cancel_scope.cancel()
        await open_calls_reach(toy, 0)

    run(scenario)


def test_a_cancelled_stream_does_not_look_finished(run):
    async def scenario(client, toy):
        async with client.listen("Watch") as stream:
            await anext(stream)
            with anyio.move_on_after(0.01):
                await anext(stream)
            await open_calls_reach(toy, 0)
            with pytest.raises(StateError, match="closed before its end"):
                await anext(stream)

    run(scenario)


def test_leaving_a_stream_cancels_its_source(run):
    async def scenario(client, toy):
        waiting, cancelled = anyio.Event(), anyio.Event()

        async def forever():
            waiting.set()
            try:
                await anyio.sleep_forever()
            finally:
                cancelled.set()

        async with client.echo(pieces(b"a", then=forever)):
            await waiting.wait()
        with anyio.fail_after(60):
            await cancelled.wait()

    run(scenario)


def test_an_error_in_the_source_reaches_the_caller(run):
    async def fail():
        raise ZeroDivisionError

    async def scenario(client, toy):
        with pytest.raises(ZeroDivisionError):
            await client.join(pieces(b"a", then=fail))
        with pytest.raises(ZeroDivisionError):
            await client.join(bytes(1 // n) for n in itertools.count(2, -1))

    run(scenario)
