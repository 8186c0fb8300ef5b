"""Failures that are explained to the user.

Each class is one answer to "whose move is it now?". The server maps them to a gRPC status in one
place, and the command line to an exit status in one place. Any other exception is a bug.
"""


class ExplainedError(Exception):
    """A failure whose message names its cause. `metadata` repeats the facts for programs."""

    def __init__(self, message: str, **metadata: str) -> None:
        super().__init__(message)
        self.metadata = metadata


class InputError(ExplainedError, ValueError):
    """The input is wrong, and would be wrong at any time."""


class LimitError(ExplainedError):
    """The request is sound, but the room for it is used up."""


class NotFoundError(ExplainedError):
    """Nothing has that name."""


class AlreadyExistsError(ExplainedError):
    """Something has that name already."""


class StateError(ExplainedError):
    """The thing named is in no state to do that."""


class TransferError(ExplainedError):
    """A transfer ended before it was complete."""


class UnavailableError(ExplainedError):
    """An address, a peer or the server itself cannot be used just now."""


class DataLossError(ExplainedError):
    """Stored data is damaged beyond repair."""
