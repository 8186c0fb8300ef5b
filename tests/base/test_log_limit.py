"""The limit on repeated log lines."""

import logging

from bitmend._base.log_limit import LimitedLog


def test_a_flood_gives_one_line_an_interval_and_every_event_is_counted(caplog):
    log = LimitedLog(logging.getLogger("bitmend.test"), "word lost", interval_s=10)
    for now in [*range(21), 100]:
        log.write(now, address=now)
    assert {(line.message, line.levelname) for line in caplog.records} == {("word lost", "WARNING")}
    assert [(line.address, getattr(line, "suppressed", None)) for line in caplog.records] == [
        (0, None),
        (10, 9),
        (20, 9),
        (100, None),
    ]
