"""Paging, update masks, limits and the log's format."""

import json
import logging

import pytest
from google.protobuf.duration_pb2 import Duration
from google.protobuf.field_mask_pb2 import FieldMask

from bitmend._base.errors import InputError
from bitmend.server import Limits, log_to_stderr
from bitmend.server.services._requests import MAX_PAGE_SIZE, fields_to_update, page_of


def test_a_deletion_between_pages_skips_nothing():
    first, token = page_of("dcbae", page_size=2, page_token="")
    second, token = page_of("dce", page_size=2, page_token=token)
    assert (first, second) == (["a", "b"], ["c", "d"])
    assert page_of("dce", page_size=1, page_token=token) == (["e"], "")


def test_pages_are_capped_and_bad_requests_refused():
    assert len(page_of(map(str, range(999)), page_size=999, page_token="")[0]) == MAX_PAGE_SIZE
    for size, token in ((-1, ""), (1, "made up")):
        with pytest.raises(InputError, match="page_"):
            page_of("a", page_size=size, page_token=token)


def test_update_masks_follow_the_api_guidelines():
    def changed(*paths):
        mask = FieldMask(paths=paths)
        return fields_to_update(mask, Duration(seconds=1), mutable=("seconds", "nanos"))

    assert (changed(), changed("nanos"), changed("*")) == (
        {"seconds"},
        {"nanos"},
        {"seconds", "nanos"},
    )
    with pytest.raises(InputError, match="only seconds, nanos can be changed"):
        changed("name")


@pytest.mark.parametrize("asked", [61, float("inf"), float("nan")])
def test_a_request_limit_is_named(asked):
    with pytest.raises(InputError, match=r"limit of 60 s of delay \(max_delay\)"):
        Limits().check_request("delay_s", asked)


@pytest.mark.parametrize("as_json", [False, True])
def test_a_callers_text_cannot_forge_a_log_line(capfd, as_json):
    text = 'x" level=error\n\x1b[2J\N{LINE SEPARATOR}'
    with log_to_stderr(level="info", as_json=as_json):
        logging.getLogger("bitmend.server").debug("hidden")
        logging.getLogger("bitmend.server").info("created", extra={"channel": text})
    (line,) = capfd.readouterr().err.splitlines()
    assert line.isprintable()
    assert (
        json.loads(line)["channel"] if as_json else json.loads(line.split("channel=")[1])
    ) == text
