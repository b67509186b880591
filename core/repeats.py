"""The rule that makes a booking safe to repeat: what a USS answers when it has seen the id before."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from core.errors import AirlaneError

Outcome = TypeVar("Outcome")


class IdReused(AirlaneError):
    """The id has been used for other content."""


class PastAnswer(NamedTuple, Generic[Outcome]):
    """One answer given under an id."""

    content: object
    """What was asked, or a digest of it."""
    attempt: str
    approved: bool
    outcome: Outcome


def answer_to_repeat(id: str, past: Sequence[PastAnswer[Outcome]], content: object, attempt: str) -> Outcome | None:
    """The id's flight if it has one, or else this attempt's rejection. None means that a new decision is due."""
    if past and past[0].content != content:
        raise IdReused(f"id: {id} was already used for a different request")
    matches = [answer for answer in past if answer.approved] or [answer for answer in past if answer.attempt == attempt]
    return matches[0].outcome if matches else None
