"""Whole files into a channel and out of it, from and to paths or open files."""

from collections.abc import Callable
from functools import partial

from bitmend.client._arguments import reading_arguments
from bitmend.client._async import AsyncCalls, AsyncStream, asynchronous, streaming
from bitmend.client._channel_types import SendSummary
from bitmend.client._channels import ChannelCalls
from bitmend.client._file_sinks import sink_for
from bitmend.client._file_sources import File, open_source
from bitmend.client._inbox import Message
from bitmend.client._progress import ProgressCallback
from bitmend.client._receiving import ReceivedFile, Receiving
from bitmend.client._stream import Stream


@reading_arguments
class FileCalls(ChannelCalls):
    def send_file(
        self,
        name: str,
        file: File,
        *,
        progress: ProgressCallback | None = None,
        timeout_s: float | None = None,
    ) -> SendSummary:
        """Send a path, or the rest of an open file, and wait until the receiving end has it."""
        with open_source(file) as source:
            return self.send(name, source, progress=progress, timeout_s=timeout_s)

    def receive_file(
        self,
        name: str,
        to: File,
        *,
        rest: bool = False,
        salvage: bool = False,
        progress: ProgressCallback | None = None,
        on_message: Callable[[Message], object] | None = None,
        timeout_s: float | None = None,
    ) -> ReceivedFile:
        """Take the channel's next file, waiting for one if need be.

        A path gets the file only once it is whole. If this is stopped, even by a crash, call it
        again with the same path and it goes on where it was. `rest` accepts a file whose start
        another consumer took. A damaged or incomplete file raises DataLossError, unless `salvage`.
        """
        sink = sink_for(to, channel=name, keep_earlier=False)
        with self.receive(name, auto_acknowledge=False, timeout_s=timeout_s) as inbox:
            look = partial(self._look, name)
            return Receiving(inbox, sink, look, rest, salvage, progress, on_message).next_file()

    def receive_files(
        self,
        name: str,
        to: File,
        *,
        rest: bool = False,
        salvage: bool = False,
        progress: ProgressCallback | None = None,
        on_message: Callable[[Message], object] | None = None,
        timeout_s: float | None = None,
    ) -> Stream[ReceivedFile]:
        """`receive_file` without end. Each takes the first free name of `to`, `to.1`, `to.2`..."""
        sink = sink_for(to, channel=name, keep_earlier=True)
        inbox = self.receive(name, auto_acknowledge=False, timeout_s=timeout_s)
        look = partial(self._look, name)
        receiving = Receiving(inbox, sink, look, rest, salvage, progress, on_message)
        return Stream(inbox._call, ([file] for file in iter(receiving.next_file, None)))


class AsyncFileCalls(AsyncCalls):
    send_file = asynchronous(FileCalls.send_file)
    receive_file = asynchronous(FileCalls.receive_file)
    receive_files = streaming(FileCalls.receive_files, AsyncStream[ReceivedFile])
