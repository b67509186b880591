"""Failures of the store."""

from core.errors import AirlaneError


class DatabaseError(AirlaneError):
    """The database cannot be used just now. A transaction that ends this way may or may not have committed."""


class EventsArchived(DatabaseError):
    """Events were archived between two reads. Reading again from the start finds the database whole."""


class BrokenHistory(AirlaneError):
    """The audit history was edited, or part of it removed."""
