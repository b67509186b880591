"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ORDER_KINDS = "JSON Lines, CSV, xlsx, or a mission: .plan, WPL, Litchi CSV or DJI WPML"
ZONE_KINDS = "GeoJSON, KML, ED-269, ED-318, an FAA facility map, OpenAir, GeoPackage or a zipped shapefile"

MapFile = Annotated[Path, typer.Option("--map", metavar="CITY", help="A map file from `airlane map build`.")]
Database = Annotated[
    str, typer.Option("--db", envvar="AIRLANE_DB", metavar="URL", help="A SQLAlchemy URL, or a SQLite file's path.")
]
Server = Annotated[
    str,
    typer.Option("--server", envvar="AIRLANE_SERVER", metavar="HOST:PORT", help="The USS; commas separate replicas."),
]
Token = Annotated[str, typer.Option("--token", envvar="AIRLANE_TOKEN", help="From `airlane operator add`.")]
TlsCa = Annotated[
    Path | None, typer.Option("--tls-ca", envvar="AIRLANE_TLS_CA", help="Use TLS, trusting these PEM certificates.")
]
TlsCert = Annotated[
    Path | None, typer.Option("--tls-cert", envvar="AIRLANE_TLS_CERT", help="Your PEM certificate, for mutual TLS.")
]
TlsKey = Annotated[Path | None, typer.Option("--tls-key", envvar="AIRLANE_TLS_KEY", help="The key of --tls-cert.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
