"""Commands that manage operators and their tokens. They work on the database, whether or not it is being served."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli.options import AsJson, Database
from airlane.cli.orders import show_json, show_notices, show_table
from airlane.cli.server_audit import DEFAULT_DATABASE
from core.errors import InvalidInput

if TYPE_CHECKING:
    from sqlalchemy import Connection

app = typer.Typer(help="Add operators, and manage their tokens and rights.", no_args_is_help=True)


class RoleName(StrEnum):
    OPERATOR = "operator"
    AUTHORITY = "authority"


class PriorityName(StrEnum):
    NORMAL = "normal"
    MEDICAL = "medical"
    EMERGENCY = "emergency"


Name = Annotated[str, typer.Argument(metavar="NAME")]
MaxPriority = Annotated[PriorityName | None, typer.Option(help="The highest priority that it may use.")]
Rate = Annotated[float | None, typer.Option(metavar="N", help="Calls a second, in place of the server's limit.")]
Quota = Annotated[int | None, typer.Option(metavar="N", help="Open flights, in place of the server's quota.")]


@app.command()
def add(
    name: Name,
    db: Database = DEFAULT_DATABASE,
    role: Annotated[
        RoleName, typer.Option(help="An authority sees all flights and manages zones.")
    ] = RoleName.OPERATOR,
    priority: MaxPriority = None,
    rate: Rate = None,
    quota: Quota = None,
) -> None:
    """Add an operator and print its token, which cannot be shown again."""
    from uss_server.store.operators import Operator, Role, add_operator

    operator = Operator(name, Role(role), **_rights(priority, rate, quota))
    operator.check()
    with _changing(db, create=True) as connection:
        token = add_operator(connection, operator)
    print(token)


@app.command("set")
def set_rights(
    name: Name,
    db: Database = DEFAULT_DATABASE,
    priority: MaxPriority = None,
    rate: Rate = None,
    quota: Quota = None,
    default_limits: Annotated[bool, typer.Option("--default-limits", help="Drop its own rate and quota.")] = False,
) -> None:
    """Change an operator's priority, rate limit or quota."""
    from uss_server.store.operators import get_operator, update_operator

    changes: dict[str, Any] = dict.fromkeys(("rate_per_s", "max_open_flights") if default_limits else ())
    changes |= _rights(priority, rate, quota)
    if not changes:
        raise InvalidInput("operator set", "give --priority, --rate, --quota or --default-limits")
    with _changing(db) as connection:
        update_operator(connection, replace(get_operator(connection, name), **changes))
    _wait_for_servers()


@app.command()
def rotate(
    name: Name,
    db: Database = DEFAULT_DATABASE,
    grace: Annotated[float, typer.Option(metavar="SECONDS", help="How long the older tokens go on working.")] = 0.0,
) -> None:
    """Print a new token for an operator, and revoke its older ones."""
    from uss_server.store.operators import rotate_token

    with _changing(db) as connection:
        token = rotate_token(connection, name, grace_s=grace)
    print(token, flush=True)
    _wait_for_servers()


@app.command()
def revoke(name: Name, db: Database = DEFAULT_DATABASE) -> None:
    """Revoke all of an operator's tokens. Its flights stand, and `rotate` lets it in again."""
    from uss_server.store.operators import revoke_tokens

    with _changing(db) as connection:
        count = revoke_tokens(connection, name)
    _wait_for_servers()
    show_notices([f"revoked {count} {'token' if count == 1 else 'tokens'} of {name}"])


@app.command("list")
def list_all(db: Database = DEFAULT_DATABASE, as_json: AsJson = False) -> None:
    """List operators, their rights and how many tokens they have in force."""
    from uss_server.store.migrate import open_database
    from uss_server.store.operators import list_grants, list_operators

    with open_database(db, read_only=True) as database, database.reading() as connection:
        tokens = Counter(grant.operator.name for grant in list_grants(connection).values())
        operators = list_operators(connection).values()
    columns = ("name", "role", "priority", "rate", "quota", "tokens")
    rows = [
        (one.name, one.role, one.max_priority.name.lower(), one.rate_per_s, one.max_open_flights, tokens[one.name])
        for one in operators
    ]
    if as_json:
        show_json([dict(zip(columns, row, strict=True)) for row in rows])
    else:
        show_table([name.upper() for name in columns], (["default" if x is None else x for x in row] for row in rows))


def _rights(priority: PriorityName | None, rate: float | None, quota: int | None) -> dict[str, Any]:
    from core.requests import Priority

    given = {"max_priority": priority and Priority[priority.name], "rate_per_s": rate, "max_open_flights": quota}
    return {name: value for name, value in given.items() if value is not None}


@contextmanager
def _changing(url: str, *, create: bool = False) -> "Iterator[Connection]":
    from uss_server.store.migrate import open_database

    with (
        open_database(url, create=create, on_new=lambda notice: show_notices([notice])) as database,
        database.writing() as connection,
    ):
        yield connection


def _wait_for_servers() -> None:
    """Once the command ends, no server acts on what it read before."""
    from uss_server.store.operators import TOKEN_CACHE_S

    time.sleep(TOKEN_CACHE_S)
