"""The operator's side of Airlane: a client for the USS, and an agent that turns orders into flights."""

from core.zones import ZoneOutcome
from operator_client.agent import Agent, AsyncAgent
from operator_client.cases import delivery_cases
from operator_client.client import AsyncClient, Client
from operator_client.decisions import Answer, RequestType
from operator_client.errors import IdInUse, LimitExceeded, PermissionDenied, Unauthenticated, Unavailable
from operator_client.tls import Tls
from operator_client.uss import AsyncUss, Attempt, Uss
from operator_client.values import (
    AuditEvent,
    Changes,
    OperatorStatistics,
    Report,
    ReportReply,
    Statistics,
    Terms,
)

__all__ = [
    "Agent",
    "Answer",
    "AsyncAgent",
    "AsyncClient",
    "AsyncUss",
    "Attempt",
    "AuditEvent",
    "Changes",
    "Client",
    "IdInUse",
    "LimitExceeded",
    "OperatorStatistics",
    "PermissionDenied",
    "Report",
    "ReportReply",
    "RequestType",
    "Statistics",
    "Terms",
    "Tls",
    "Unauthenticated",
    "Unavailable",
    "Uss",
    "ZoneOutcome",
    "delivery_cases",
]
