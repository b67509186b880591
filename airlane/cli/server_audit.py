"""Commands that read, check, back up and restore the database."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli.connect import open_client
from airlane.cli.options import AsJson, Database, Server, TlsCa, TlsCert, TlsKey, Token
from airlane.cli.orders import plain, show_json, show_notices
from airlane.cli.times import Timezone, archived_notice, clock, parse_when
from core.errors import AirlaneError

if TYPE_CHECKING:
    from core.wire.generated.flights_pb2 import Event
    from operator_client import AuditEvent
    from uss_server.store.queries import EventFilter

DEFAULT_DATABASE = "airlane.db"

audit_app = typer.Typer()
db_app = typer.Typer(help="Back up, restore and archive the database.", no_args_is_help=True)


@audit_app.callback(invoke_without_command=True)
def audit(
    context: typer.Context,
    db: Annotated[
        str | None,
        typer.Option(envvar="AIRLANE_DB", metavar="URL", help=f"The database; {DEFAULT_DATABASE} with no --server."),
    ] = None,
    flight: Annotated[
        str, typer.Option(metavar="ID", help="Only this flight, area or request.", show_default=False)
    ] = "",
    operator: Annotated[str, typer.Option(metavar="NAME", help="Only this operator's.", show_default=False)] = "",
    since: Annotated[str | None, typer.Option(metavar="TIME", help="From this time on.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Before this time.")] = None,
    archive: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="List this archive, not the database. May be repeated.")
    ] = None,
    timezone: Timezone = None,
    as_json: AsJson = False,
    server: Server = "",
    token: Token = "",
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """List the audit history, oldest first, or verify it. With --server, list what the token may see."""
    if context.invoked_subcommand:
        context.obj = db or DEFAULT_DATABASE
        return
    from core.requests import check_text

    check_text("--flight", flight)
    check_text("--operator", operator)
    since_s, until_s = parse_when(since, "--since", timezone), parse_when(until, "--until", timezone)
    # What was typed outranks the environment.
    if server and not archive and (db is None or server != os.environ.get("AIRLANE_SERVER")):
        with open_client(server, token, tls_ca, tls_cert, tls_key) as client:
            history = client.history(flight, operator=operator, since_s=since_s, until_s=until_s, include_areas=True)
            _show(map(_to_message, history), as_json, timezone)
            _note_archived(client.statistics().archived_until_s, since_s, timezone)
        return
    from uss_server.store.archive.records import archived_until_s
    from uss_server.store.migrate import open_database
    from uss_server.store.queries import EventFilter, all_events

    wanted = EventFilter((operator,) if operator else (), flight, since_s, until_s)
    if archive:
        _show(_archived_events(archive, wanted), as_json, timezone)
        return
    with open_database(db or DEFAULT_DATABASE, read_only=True) as database, database.connect() as connection:
        _show(all_events(connection, wanted), as_json, timezone)
        _note_archived(archived_until_s(connection), since_s, timezone)


@audit_app.command()
def verify(
    context: typer.Context,
    db: Annotated[str | None, typer.Option(metavar="URL", help="The database, as for `airlane audit`.")] = None,
    anchor: Annotated[
        str | None, typer.Option(metavar="SEQUENCE:HASH", help="An earlier run's anchor, which must still hold.")
    ] = None,
    archive: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="An archive that was moved, or a folder of them. May be repeated."),
    ] = None,
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Succeed even if an archive is not at hand to be checked.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check the hash chain, in the database and its archives.

    The exit status is 1 if an event was edited or removed, or if an archive is not at hand.
    """
    from uss_server.store import audit as chain
    from uss_server.store.archive.checks import find_files, verify_archive
    from uss_server.store.archive.moving import home_of
    from uss_server.store.archive.records import list_archives
    from uss_server.store.migrate import open_database

    earlier = None if anchor is None else chain.Anchor.parse(anchor)
    with open_database(db or context.obj, read_only=True) as database, database.reading() as connection:
        end = chain.verify(connection, anchor=earlier)
        archives = list_archives(connection)
        files = find_files(archives, archive or (), home_of(database))
        for one in archives:
            if one.number in files:
                verify_archive(connection, one, files[one.number], anchor=earlier)
    missing = [one for one in archives if one.number not in files]
    unchecked = sum(one.events for one in missing)
    if as_json:
        listed = [
            {"number": one.number, "file": str(files.get(one.number, one.path)), "events": one.events}
            | {"checked": one.number in files, "finished": one.finished}
            for one in archives
        ]
        details = {"unchecked_events": unchecked, "archives": listed} if archives else {}
        show_json({"events": end.sequence, "anchor": str(end), **details})
    else:
        if missing:
            print(f"{unchecked:,} of {end.sequence:,} events could not be checked. The rest are intact.")
        else:
            print(f"The history is intact: {end.sequence:,} events.")
        for one in archives:
            where = f"in {files[one.number]}" if one.number in files else f"NOT CHECKED: {one.path} is not there"
            state = "" if one.finished else "; unfinished: run `airlane db archive` again"
            print(plain(f"Archive {one.number}: {one.events:,} events up to {clock(one.until_s)}, {where}{state}"))
        print(f"Anchor: {end}")
    if earlier and any(earlier.sequence < one.last_sequence for one in missing):
        show_notices(["the anchor was not checked if its event is in a missing archive"])
    if missing and not allow_missing:
        numbers = ", ".join(str(one.number) for one in missing)
        raise AirlaneError(f"archive {numbers} not found; say where with --archive PATH, or pass --allow-missing")


@db_app.command()
def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to write.")],
    db: Database = DEFAULT_DATABASE,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Copy the database to one verified file. It may be serving meanwhile."""
    from uss_server.store import backup as copies
    from uss_server.store.migrate import open_database

    with open_database(db, read_only=True) as database:
        end = copies.backup(database, file, overwrite=overwrite)
    print(f"Wrote {end.sequence:,} events to {file}.\nAnchor: {end}")
    _note_archives_apart(db)


@db_app.command()
def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `airlane db backup`.")],
    db: Database = DEFAULT_DATABASE,
) -> None:
    """Fill a new SQLite or PostgreSQL database from a backup."""
    from uss_server.store import backup as copies

    end = copies.restore(file, db, on_new=lambda notice: show_notices([notice]))
    print(f"Restored {end.sequence:,} events.\nAnchor: {end}")
    _note_archives_apart(db)


def _note_archives_apart(db: str) -> None:
    from uss_server.store.archive.records import list_archives
    from uss_server.store.migrate import open_database

    with open_database(db, read_only=True) as database, database.connect() as connection:
        if archives := list_archives(connection):
            events = sum(one.events for one in archives)
            show_notices([f"{events:,} of the events are in archives, which a backup does not hold: keep those too"])


def _note_archived(until_s: float, since_s: float | None, timezone: str | None) -> None:
    if until_s and (since_s or 0.0) <= until_s:
        show_notices([f"{archived_notice(until_s, timezone)}; `airlane audit --archive FILE` lists an archive"])


def _archived_events(paths: list[Path], wanted: "EventFilter") -> "Iterator[Event]":
    from heapq import merge

    from uss_server.store.archive.files import read_messages

    for event in merge(*map(read_messages, dict.fromkeys(paths)), key=lambda event: event.sequence):
        if (
            wanted.flight_id in ("", event.flight_id)
            and wanted.operators in ((), (event.operator,))
            and (wanted.since_s is None or event.time_s >= wanted.since_s)
            and (wanted.until_s is None or event.time_s < wanted.until_s)
        ):
            yield event


def _show(events: "Iterable[Event]", as_json: bool, timezone: str | None) -> None:
    for event in (_describe(one, None if as_json else timezone) for one in events):
        if as_json:
            show_json(event)
            continue
        subject = f"zone {event['zone']}" if "zone" in event else f"{event['operator']}/{event['id']}"
        subject += f" v{event['version']}" if "version" in event else ""
        actor = f"by {event['actor']}" if event["actor"] else ""
        cells = (f"{event['sequence']:>6}", event["time"], f"{event['kind']:<13}", subject, actor, event["detail"])
        print(plain("  ".join(filter(None, cells))))


def _to_message(entry: "AuditEvent") -> "Event":
    from core.wire.flights import encode_event

    message = encode_event(entry.event, plan=False)
    message.sequence, message.hash = entry.sequence, entry.hash
    message.operator, message.flight_id = entry.operator, entry.flight_id
    return message


def _describe(event: "Event", timezone: str | None) -> dict[str, Any]:
    from core.wire.enums import EVENT_KINDS, STATES

    kind = EVENT_KINDS.decode(event.kind, "kind")
    data = {"sequence": event.sequence, "time": clock(event.time_s, timezone), "kind": kind}
    data |= {"zone": event.zone.id} if event.HasField("zone") else {}
    data |= {"operator": event.operator, "id": event.flight_id} if event.operator else {}
    if event.HasField("flight") or event.HasField("area"):
        booked = event.area if event.HasField("area") else event.flight
        data |= {"version": booked.version, "state": STATES.decode(booked.state, "state")}
    return data | {"actor": event.actor, "detail": event.detail, "hash": event.hash.hex()}
