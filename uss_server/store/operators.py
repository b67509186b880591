"""Operators, their rights and their tokens. Only a token's SHA-256 is stored."""

import hashlib
import math
import secrets
import time
from dataclasses import asdict, dataclass
from enum import StrEnum

from sqlalchemy import Connection, insert, or_, select, update

from core.errors import InvalidInput, NotFound
from core.requests import Priority, check_id
from uss_server.store.schema import operators, tokens

TOKEN_PREFIX = "airlane_"
TOKEN_CACHE_S = 1.0
"""A server acts on what it read about tokens and rights for at most this long."""
MAX_QUOTA = 2**31 - 1


class Role(StrEnum):
    OPERATOR = "operator"
    AUTHORITY = "authority"


@dataclass(frozen=True, slots=True)
class Operator:
    """Whoever holds a token. A limit of None is the server's default."""

    name: str
    role: Role = Role.OPERATOR
    max_priority: Priority = Priority.NORMAL
    rate_per_s: float | None = None
    max_open_flights: int | None = None

    @property
    def is_authority(self) -> bool:
        return self.role is Role.AUTHORITY

    def check(self) -> None:
        check_id("name", self.name)
        if self.name != self.name.strip():
            raise InvalidInput("name", "must not begin or end with a space")
        if self.rate_per_s is not None and not 0 < self.rate_per_s < math.inf:
            raise InvalidInput("--rate", f"must be a number above 0, not {self.rate_per_s}")
        if self.max_open_flights is not None and not 0 <= self.max_open_flights <= MAX_QUOTA:
            raise InvalidInput("--quota", f"must be from 0 to {MAX_QUOTA:,}, not {self.max_open_flights}")


@dataclass(frozen=True, slots=True)
class Grant:
    """What one token stands for, and until when by the wall clock."""

    operator: Operator
    expires_s: float


def token_hash(token: str) -> bytes:
    """A token has 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def add_operator(connection: Connection, operator: Operator) -> str:
    """Returns the first token."""
    operator.check()
    if operator.name in list_operators(connection):
        raise InvalidInput("name", f"{operator.name} exists already; `airlane operator rotate` gives it a new token")
    connection.execute(insert(operators).values(**asdict(operator), approved=0, rejected=0))
    return _issue_token(connection, operator.name)


def update_operator(connection: Connection, operator: Operator) -> None:
    operator.check()
    connection.execute(update(operators).where(operators.c.name == operator.name).values(asdict(operator)))


def rotate_token(connection: Connection, name: str, *, grace_s: float = 0.0) -> str:
    """Returns a new token. The older ones last for `grace_s` more."""
    revoke_tokens(connection, name, grace_s=grace_s)
    return _issue_token(connection, name)


def revoke_tokens(connection: Connection, name: str, *, grace_s: float = 0.0) -> int:
    """Returns how many tokens this cut short."""
    if not 0 <= grace_s < math.inf:
        raise InvalidInput("--grace", f"must be 0 or more seconds, not {grace_s}")
    get_operator(connection, name)
    now_s = time.time()
    longer = or_(tokens.c.expires_s.is_(None), tokens.c.expires_s > now_s + grace_s)
    # With no grace the expiry is 0, which has passed on every server whatever its clock says.
    expires_s = now_s + grace_s if grace_s else 0.0
    return connection.execute(
        update(tokens).where(tokens.c.operator == name, longer).values(expires_s=expires_s)
    ).rowcount


def get_operator(connection: Connection, name: str) -> Operator:
    operator = list_operators(connection).get(name)
    if operator is None:
        raise NotFound(f"there is no operator named {name}")
    return operator


def list_operators(connection: Connection) -> dict[str, Operator]:
    return {
        row.name: Operator(row.name, Role(row.role), Priority(row.max_priority), row.rate_per_s, row.max_open_flights)
        for row in connection.execute(select(operators).order_by(operators.c.name))
    }


def list_grants(connection: Connection) -> dict[bytes, Grant]:
    """The tokens in force, by hash."""
    in_force = or_(tokens.c.expires_s.is_(None), tokens.c.expires_s > time.time())
    rows = connection.execute(select(tokens).where(in_force)).all()
    known = list_operators(connection)
    return {row.hash: Grant(known[row.operator], row.expires_s or math.inf) for row in rows}


def _issue_token(connection: Connection, name: str) -> str:
    token = TOKEN_PREFIX + secrets.token_hex(32)
    connection.execute(insert(tokens).values(hash=token_hash(token), operator=name, created_s=time.time()))
    return token
