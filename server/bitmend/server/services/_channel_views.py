"""Channels and their letters, as messages of the API."""

from functools import partial

from bitmend.frames import Kind
from bitmend.runtime.channels import (
    Channel,
    EventRun,
    Letter,
    NearEnd,
    Origin,
    SendingChannel,
    Sent,
)
from bitmend.server.services._faults import faults_to_proto, link_counters_to_proto
from bitmend.server.services._reports import (
    block_counts,
    file_report,
    fill_delivery,
    fill_effort,
    fill_events,
    fill_frame_counts,
)
from bitmend.v1 import channel_pb2, report_pb2


def channel_to_proto(channel: Channel) -> channel_pb2.Channel:
    settings = channel.settings
    view = channel_pb2.Channel(
        name=channel.name,
        reliable=settings.reliable,
        mtu=settings.mtu,
        max_events=settings.max_events,
        uid=channel.uid,
        role=channel_pb2.CHANNEL_ROLE_RECEIVING,
        state=channel_pb2.ChannelState.Value(f"CHANNEL_STATE_{channel.state.name}"),
        failure=channel.failure,
        counters=_counters(channel),
    )
    view.give_up.FromNanoseconds(round(1e9 * settings.give_up_s))
    if settings.code.family == "custom":
        view.code.definition_json = settings.code.to_json()
    else:
        view.code.name = settings.code.name
    if isinstance(channel, SendingChannel):
        view.role, view.seed = channel_pb2.CHANNEL_ROLE_LOCAL, channel.source.forward.seed
        view.faults.CopyFrom(faults_to_proto(settings.faults))
        if settings.reverse_faults is not None:
            view.reverse_faults.CopyFrom(faults_to_proto(settings.reverse_faults))
    if isinstance(channel, NearEnd):
        view.role, view.peer = channel_pb2.CHANNEL_ROLE_SENDING, channel.peer
    return view


def _counters(channel: Channel) -> channel_pb2.ChannelCounters:
    counters = channel_pb2.ChannelCounters(
        drops=+channel.drops, arrived_bytes=channel.arrived_bytes
    )
    arrival = effort = None
    if isinstance(channel, SendingChannel):
        source = channel.source
        effort = source.effort()
        counters.sent_messages, counters.sent_bytes = channel.sent_messages, channel.sent_bytes
        counters.forward_link.CopyFrom(link_counters_to_proto(source.forward.statistics()))
        if source.reverse:
            counters.reverse_link.CopyFrom(link_counters_to_proto(source.reverse.statistics()))
    if (mailbox := channel.mailbox) is not None:
        arrival, delivered = mailbox.totals.arrival, counters.delivered
        delivered.clean, delivered.corrected, delivered.uncorrectable, delivered.lost = (
            mailbox.totals.outcomes
        )
        counters.delivered_bytes = mailbox.totals.payload_bytes
        counters.waiting, counters.has_consumer = len(mailbox), mailbox.has_consumer
        counters.buffered_bytes, counters.buffer_bytes = mailbox.size_bytes, mailbox.capacity_bytes
        counters.blocks.CopyFrom(block_counts(arrival))
    fill_frame_counts(counters.frames, arrival, effort, channel.settings.reliable)
    return counters


def sent_to_proto(channel: SendingChannel, sent: Sent) -> channel_pb2.SendResponse:
    settings, seed = channel.settings, channel.source.forward.seed
    if sent.tally:
        report = file_report(sent.tally, Origin(settings.code, settings.reliable, seed))
    else:
        report = report_pb2.Report(payload_bytes=sent.payload_bytes, seed=seed)
        fill_frame_counts(report.frames, None, sent.effort, settings.reliable)
        fill_effort(report, sent.effort)
    return channel_pb2.SendResponse(messages=sent.messages, intact=sent.intact, report=report)


def letters_to_proto(uid: str, first: int, letters: list[Letter]) -> channel_pb2.ReceiveResponse:
    response = channel_pb2.ReceiveResponse(channel_uid=uid)
    add = response.envelopes.add
    for index, (delivery, file, offset, origin, _, tally, crc) in enumerate(letters, first):
        envelope = add()
        envelope.index, envelope.file, envelope.offset = index, file, offset
        if tally:
            complete = envelope.file_end.complete = delivery.kind == Kind.END
            envelope.file_end.crc32c = crc
            envelope.file_end.report.CopyFrom(file_report(tally, origin, complete=complete))
        else:
            fill_delivery(envelope.delivery, delivery, origin)
    return response


def events_to_proto(skipped: int, runs: list[EventRun]) -> channel_pb2.WatchChannelEventsResponse:
    response = channel_pb2.WatchChannelEventsResponse(skipped=skipped)

    def add(run: EventRun) -> report_pb2.BlockEvent:
        return response.events.add(file=run.file, offset=run.offset).block

    for run in runs:
        fill_events(partial(add, run), run.rows, run.code)
    return response
