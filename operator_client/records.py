"""Answers as the lines of a flights file."""

from core.errors import InvalidInput
from core.flights import Flight
from core.formats.flights import FlightRecord, answer, invalid, rejected
from core.formats.orders import Entry
from operator_client.agent import Agent


def answer_entry(agent: Agent, entry: Entry, *, operator: str = "") -> FlightRecord:
    """Serve one order of a file. An order that cannot be used gets a record too, naming its place in the file.

    `operator` goes on the records that have no flight to take it from.
    """
    if entry.order is None:
        return invalid(entry.id, entry.problem, operator=operator)
    try:
        outcome = agent.submit(entry.order, checked=True).outcome
    except InvalidInput as error:
        return invalid(entry.id, f"{entry.where}, {error}", operator=operator)
    if isinstance(outcome, Flight):
        return answer(outcome)
    return rejected(entry.id, outcome, operator=operator)
