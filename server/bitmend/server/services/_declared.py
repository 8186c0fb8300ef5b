"""Creates the declared channels and memories, through the servicers that a client would call."""

import logging
from collections.abc import Mapping
from typing import Any

import trio

from bitmend._base.errors import ExplainedError, LimitError, UnavailableError
from bitmend.server.config import Config, blaming
from bitmend.server.services._transfers import settings_from_proto
from bitmend.v1.channel_pb2 import Channel, CreateChannelRequest
from bitmend.v1.memory_pb2 import CreateMemoryRequest, Memory

_log = logging.getLogger("bitmend.server")

_RETRY_S = 1.0


async def create_declared(
    config: Config, servicers: Mapping[str, Any], nursery: trio.Nursery
) -> None:
    """A mistake stops the server from starting. A peer that is not up yet does not."""
    for place, resource in config.declarations:
        with blaming(place):
            if isinstance(resource, Memory):
                request = CreateMemoryRequest(memory=resource)
                await servicers["bitmend.v1.MemoryService"].CreateMemory(request)
                continue
            channels = servicers["bitmend.v1.ChannelService"]
            if resource.peer:
                settings_from_proto(resource, config.limits)
                nursery.start_soon(_create_when_peer_answers, channels, resource)
            else:
                await channels.CreateChannel(CreateChannelRequest(channel=resource))


async def _create_when_peer_answers(servicer: Any, channel: Channel) -> None:
    while True:
        try:
            await servicer.CreateChannel(CreateChannelRequest(channel=channel))
        except (UnavailableError, LimitError) as error:
            _log.warning("channel waiting", extra={"channel": channel.name, "reason": str(error)})
            await trio.sleep(_RETRY_S)
            continue
        except ExplainedError as error:
            _log.error("channel refused", extra={"channel": channel.name, "reason": str(error)})
        return
