"""The receiving end of a channel that another server opened."""

from collections import Counter
from collections.abc import Callable, Sequence

from bitmend.lab import TransferOptions
from bitmend.runtime.channels._channel import Channel
from bitmend.runtime.channels._store import Origin, Store
from bitmend.transport import Budget, ChannelState, Delivery, Offer, Partner, ReceivingEnd, Terms


class FarEnd(Channel):
    """`on_finished` is called once its sender has deleted it and its store is empty."""

    store: Store

    def __init__(
        self, offer: Offer, buffer: Budget, on_finished: Callable[["FarEnd"], None]
    ) -> None:
        super().__init__(offer.name, TransferOptions.under(offer.terms))
        self.store = Store(buffer, on_room=self._changed)
        self.end = ReceivingEnd(self, buffer, offer, self._changed)
        self._terms, self._on_finished = offer.terms, on_finished

    @property
    def state(self) -> ChannelState:
        return self.end.state

    @property
    def partner(self) -> Partner | None:
        return self.end.partner

    @property
    def drops(self) -> Counter[str]:
        return self.end.drops

    @property
    def arrived_bytes(self) -> int:
        unfinished = self.end.flow.unfinished_bytes if self.end.flow else 0
        return self.store.totals.payload_bytes + unfinished

    def put(self, deliveries: Sequence[Delivery], terms: Terms) -> None:
        self.store.put(deliveries, Origin(terms.code, terms.reliable, None))

    def break_off(self, terms: Terms) -> None:
        self.store.break_off(Origin(terms.code, terms.reliable, None))

    def close(self) -> None:
        self.end.close()
        super().close()

    def _changed(self) -> None:
        end = self.end
        self.failure = end.failure
        if end.offer.terms is not self._terms:
            self._terms, self.options = end.offer.terms, TransferOptions.under(end.offer.terms)
        end.wake()
        if end.state is ChannelState.CLOSED and not len(self.store):
            self._on_finished(self)
