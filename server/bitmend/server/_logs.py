"""Logs with one event a line: a fixed phrase, and the facts as keys and values."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_BARE = re.compile(r"[\w./:\[\]@+-]+", re.ASCII)


class _Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        fields |= {key: value for key, value in vars(record).items() if key not in _RECORD_FIELDS}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(fields, default=str)
        return " ".join(f"{key}={_word(str(value))}" for key, value in fields.items())


def _word(text: str) -> str:
    """Quoted and escaped where needed, so that no caller's text can forge a field or a line."""
    return text if _BARE.fullmatch(text) else json.dumps(text)


@contextmanager
def log_to_stderr(*, level: str, as_json: bool) -> Iterator[None]:
    """Our events from `level` up, and other libraries' warnings in the same form."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=as_json))
    ours = logging.getLogger("bitmend")
    ours.setLevel(level.upper())
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
        ours.setLevel(logging.NOTSET)
