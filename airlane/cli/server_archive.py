"""`airlane db archive`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.options import AsJson, Database
from airlane.cli.orders import plain, show_json
from airlane.cli.server_audit import DEFAULT_DATABASE
from airlane.cli.times import Timezone, clock, parse_when
from core.errors import InvalidInput

DEFAULT_AGE = "30d"
_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}


def archive(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="The archive to write, or its folder. Default: beside a SQLite file, or else the working folder.",
        ),
    ] = None,
    db: Database = DEFAULT_DATABASE,
    older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help=f"Such as 90d, 12h or 0. Default: {DEFAULT_AGE}.")
    ] = None,
    before: Annotated[str | None, typer.Option(metavar="TIME", help="A cut-off in place of --older-than.")] = None,
    compact: Annotated[
        bool,
        typer.Option("--compact", help="Then rewrite the database at its smallest. Servers wait or fail meanwhile."),
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count what would move, and change nothing.")] = False,
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """Move ended and cancelled flights, and old rejections, to a file. The database may be serving meanwhile.

    `airlane audit verify` still checks them, and their ids stay used. If it stops half way, run it again.
    """
    from uss_server.store.archive import moving
    from uss_server.store.archive.records import list_archives
    from uss_server.store.archive.selection import count_due
    from uss_server.store.migrate import open_database

    before_s = _cut_off_s(older_than, before, timezone)
    with open_database(db, read_only=dry_run) as database:
        size_before = size_after = moving.size_bytes(database)
        if dry_run:
            with database.reading() as connection:
                due, archives = count_due(connection, before_s), list_archives(connection)
            events, flights, rejections = due.events, due.flights, due.rejections
            files = [one.path for one in archives if not one.finished]
            if events and not files:
                path = moving.path_for(database, len(archives) + 1, file)
                moving.require_new(path)
                files = [str(path)]
        else:
            done = moving.archive(database, before_s, file)
            moving.release_space(database, compact=compact)
            size_after, files = moving.size_bytes(database), [one.path for one in done]
            events, flights = sum(one.events for one in done), sum(one.flights for one in done)
            rejections = sum(one.rejections for one in done)
    if as_json:
        counts = {"flights": flights, "rejections": rejections, "events": events, "files": files}
        sizes = {"database_bytes_before": size_before, "database_bytes_after": size_after}
        show_json({"dry_run": dry_run, "before": clock(before_s), **counts, **sizes})
        return
    cut_off = clock(before_s, timezone)
    if files:
        counted = f"{flights:,} flights and {rejections:,} rejections ({events:,} events)"
        print(plain(f"{'Would move' if dry_run else 'Moved'} {counted} to {' and '.join(files)}."))
    else:
        print(f"Nothing to archive: no flight closed, and nothing was rejected, before {cut_off}. See --older-than.")
    if size_after < size_before and (files or compact):
        print(f"The database went from {size_before / 1e6:,.1f} MB to {size_after / 1e6:,.1f} MB.")
    elif files and not dry_run:
        print(f"The database takes {size_after / 1e6:,.1f} MB and will reuse the room; --compact gives it back.")


def _cut_off_s(older_than: str | None, before: str | None, timezone: str | None) -> float:
    import time

    if before is not None and older_than is not None:
        raise InvalidInput("--before", "cannot go with --older-than; give one of them")
    if (before_s := parse_when(before, "--before", timezone)) is not None:
        return before_s
    text = (DEFAULT_AGE if older_than is None else older_than).strip().lower()
    age = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?([a-z]*)", text)
    if not age or (age[2] not in _UNITS_S and (age[2] or float(age[1]))):
        raise InvalidInput("--older-than", f"must be a number with the unit s, m, h, d or w, such as 30d, not {text!r}")
    return max(0.0, time.time() - float(age[1]) * _UNITS_S.get(age[2], 0))
