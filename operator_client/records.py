"""Answers as the lines of a flights file."""

from core.errors import InvalidInput
from core.flights import Flight, Rejection
from core.formats.flights import FlightRecord, answer, invalid, rejected
from core.formats.orders import Entry
from operator_client.agent import Agent


def answer_entry(agent: Agent, entry: Entry, *, operator: str = "") -> FlightRecord:
    """Serve one order of a file. An order that cannot be used gets a record too, naming its place in the file.

    `operator` goes on the records that have no flight to take it from.
    """
    try:
        outcome = None if entry.order is None else agent.submit(entry.order, checked=True).outcome
    except InvalidInput as error:
        return record_of(entry, error, operator)
    return record_of(entry, outcome, operator)


def record_of(entry: Entry, outcome: Flight | Rejection | InvalidInput | None, operator: str) -> FlightRecord:
    """There is no outcome for an entry that could not be read."""
    if isinstance(outcome, Flight):
        return answer(outcome)
    if isinstance(outcome, Rejection):
        return rejected(entry.id, outcome, operator=operator)
    return invalid(entry.id, entry.problem if outcome is None else f"{entry.where}, {outcome}", operator=operator)
