"""The operator's side of Airlane: a client for the USS, and an agent that turns orders into flights."""

from operator_client.cases import delivery_cases

__all__ = ["delivery_cases"]
