import pytest

from core.repeats import IdReused, PastAnswer, answer_to_repeat

REJECTED = PastAnswer("order", "case-1", False, "no route")
APPROVED = PastAnswer("order", "case-2", True, "the flight")


def test_a_new_id_or_a_new_attempt_after_rejections_is_decided():
    assert answer_to_repeat("a", [], "order", "case-1") is None
    assert answer_to_repeat("a", [REJECTED], "order", "case-2") is None


def test_a_rejected_attempt_gets_its_rejection_again():
    assert answer_to_repeat("a", [REJECTED], "order", "case-1") == "no route"


@pytest.mark.parametrize("attempt", ["case-1", "case-2", "case-3"])
def test_every_attempt_gets_the_flight_once_there_is_one(attempt):
    assert answer_to_repeat("a", [REJECTED, APPROVED], "order", attempt) == "the flight"


def test_other_content_under_a_used_id_is_refused():
    with pytest.raises(IdReused, match="id: a was already used"):
        answer_to_repeat("a", [REJECTED], "another order", "case-2")
