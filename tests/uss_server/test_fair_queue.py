from collections import Counter

from uss_server.fair_queue import OVERLOAD_DEPTH, OVERLOAD_WAIT_S, FairQueue


def drain(queue, count, cost_s=lambda item: 0.001):
    taken = []
    for _ in range(count):
        taken.append(queue.take())
        queue.charge(taken[-1][0] if isinstance(taken[-1], tuple) else taken[-1], cost_s(taken[-1]))
    return taken


def test_order_of_arrival_holds_until_overloaded():
    queue = FairQueue(1000, clock=lambda: 0.0)
    items = [("big", n) for n in range(OVERLOAD_DEPTH - 2)] + [("small", 0), ("big", 99)]
    for item in items:
        assert queue.put(item[0], item) == []
    assert drain(queue, len(items)) == items
    assert queue.take() is None


def test_modest_operator_goes_next_beside_a_flood():
    queue = FairQueue(1000, clock=lambda: 0.0)
    for number in range(500):
        queue.put("flood", ("flood", number))
    drain(queue, 50)
    queue.put("modest", ("modest", 0))
    assert ("modest", 0) in drain(queue, 2)


def test_long_wait_counts_as_overload():
    now_s = 0.0
    queue = FairQueue(1000, clock=lambda: now_s)
    for item in ("slow", "slow", "slow", "modest"):
        queue.put(item, item)
    now_s = 2 * OVERLOAD_WAIT_S
    assert drain(queue, 2) == ["slow", "modest"]


def test_overloaded_queue_shares_time_not_turns_and_keeps_each_owners_order():
    queue = FairQueue(10_000, clock=lambda: 0.0)
    for number in range(500):
        queue.put("slow", ("slow", number))
        queue.put("quick", ("quick", number))
    taken = drain(queue, 220, lambda item: 10 if item[0] == "slow" else 1)
    assert Counter(owner for owner, _ in taken) == {"slow": 20, "quick": 200}
    assert [number for owner, number in taken if owner == "quick"] == list(range(200))


def test_idle_operator_saves_up_no_turns():
    queue = FairQueue(10_000, clock=lambda: 0.0)
    for _ in range(500):
        queue.put("early", "early")
    drain(queue, 200, lambda _: 1)
    for _ in range(500):
        queue.put("late", "late")
    assert 49 <= drain(queue, 100, lambda _: 1).count("late") <= 51


def test_full_queue_turns_away_whoever_holds_the_most():
    queue = FairQueue(10)
    assert [queue.put("flood", number) for number in range(11)] == [[]] * 10 + [[10]]
    assert queue.put("modest", "small") == [9]
    assert queue.put("modest", "heavy", weight=3) == [8, 7, 6]
    assert queue.put("modest", "huge", weight=8) == ["huge"]
    assert queue.depth == 8


def test_empty_queue_takes_an_item_of_any_weight():
    queue = FairQueue(1)
    assert queue.put("a", "large", weight=200) == []
    assert queue.take() == "large"
