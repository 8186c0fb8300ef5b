"""Where asyncio and trio meet.

grpcio runs only on asyncio, so trio runs as a guest of the same loop. Both sides share one thread
and may call each other's synchronous functions freely. Only waiting has to be translated.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import trio

from bitmend._base.errors import UnavailableError

T = TypeVar("T")


def run(main: Callable[[], Awaitable[None]]) -> None:
    """Run a trio function to its end, as the guest of a new asyncio loop in this thread."""

    async def host() -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(_on_loop_error)
        done = loop.create_future()
        trio.lowlevel.start_guest_run(
            main,
            run_sync_soon_threadsafe=loop.call_soon_threadsafe,
            run_sync_soon_not_threadsafe=loop.call_soon,
            done_callback=done.set_result,
            host_uses_signal_set_wakeup_fd=True,
        )
        (await done).unwrap()

    asyncio.run(host())


def _on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # All of a process's loops watch grpcio's one wake-up socket, and only the first finds a byte.
    if not isinstance(context.get("exception"), BlockingIOError):
        loop.default_exception_handler(context)


async def wait_for(future: "asyncio.Future[T]") -> T:
    """From trio, wait for an asyncio future. Cancelling the wait leaves the future running."""
    done = trio.Event()
    future.add_done_callback(lambda _: done.set())
    await done.wait()
    return future.result()


async def in_asyncio(work: Coroutine[Any, Any, T]) -> T:
    """From trio, run an asyncio coroutine. Cancellation is passed on."""
    task = asyncio.create_task(work)
    try:
        return await wait_for(task)
    finally:
        task.cancel()


class ShutdownError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("the server is shutting down", cause="shutdown")


class TrioCalls:
    """A group of trio tasks, each run on behalf of an asyncio task that waits for it."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._scopes: set[trio.CancelScope] = set()

    def __len__(self) -> int:
        """The tasks still running, with those that were cancelled and are cleaning up."""
        return len(self._scopes)

    async def run(self, work: Awaitable[T]) -> T:
        """From asyncio, run a trio coroutine. Results, errors and cancellation are passed on."""
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        scope = trio.CancelScope()
        self._scopes.add(scope)
        self._nursery.start_soon(self._settle, work, scope, result)
        try:
            return await result
        except asyncio.CancelledError:
            scope.cancel()
            raise
        finally:
            # An error's traceback holds this frame: without this, a cycle keeps its payloads alive.
            del result

    def interrupt(self) -> None:
        for scope in self._scopes:
            scope.cancel()

    async def _settle(
        self, work: Awaitable[T], scope: trio.CancelScope, result: "asyncio.Future[T]"
    ) -> None:
        try:
            with scope:
                value = await work
            if scope.cancelled_caught:
                raise ShutdownError
            if not result.done():
                result.set_result(value)
        except Exception as error:
            if not result.done():
                result.set_exception(error)
        finally:
            self._scopes.remove(scope)
            del result
