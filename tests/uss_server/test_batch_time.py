import pytest

from uss_server.fair_queue import BATCH_S, FLOOD_DEPTH, SHORT_BATCH_S, BatchTime


def test_a_backlog_alone_has_long_batches():
    time = BatchTime(lambda _: 500)
    assert time.limit_s("flood", 0, has_backlog=False) == time.limit_s("flood", 0.1, has_backlog=True) == BATCH_S


@pytest.mark.parametrize(
    ("depth", "after_s", "limit_s"),
    [(FLOOD_DEPTH, 1, SHORT_BATCH_S), (FLOOD_DEPTH, 5, BATCH_S), (500, 5, SHORT_BATCH_S), (500, 100, BATCH_S)],
)
def test_a_backlog_has_short_batches_for_a_while_after_a_modest_operator(depth, after_s, limit_s):
    time = BatchTime(lambda _: depth)
    time.limit_s("modest", 0, has_backlog=False)
    time.limit_s("flood", 0.5, has_backlog=False)  # Every flood begins with no backlog.
    time.limit_s("modest", 0.6, has_backlog=True)  # And one stall gives a modest operator one.
    assert time.limit_s("flood", after_s, has_backlog=True) == limit_s
