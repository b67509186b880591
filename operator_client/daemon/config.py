"""The daemon's TOML file."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from core.errors import InvalidInput
from core.formats.fields import Members, as_choice, as_integer, as_list, as_number, as_text, known_members
from core.formats.orders import TimeRules, order_to_json, parse_order
from core.formats.settings import read_plain_text, read_toml
from core.formats.text import decode
from core.geo import Position
from core.limits import MAX_ITEMS_UNDER_WAY
from operator_client.daemon.weather import Weather
from operator_client.decisions import RequestType
from operator_client.transport import Tls

_DELIVERY_KEYS = (
    *("warehouses", "returns", "chargers", "battery_s", "charge_s", "max_charges"),
    *("drop", "drop_s", "client_deadline_s", "return_deadline_s", "time_margin_s"),
)
_READING_KEYS = ("timezone", "encoding", "date_order")
_KEYS = ("server", "token", "token_file", "tls", "orders", "state", "request_type", "concurrency", "depots", "fly")
_NOWHERE = {"lat": 0, "lon": 0}


@dataclass(frozen=True, slots=True)
class Config:
    server: tuple[str, ...]
    token: str = field(repr=False)
    orders: Path | None
    """The watched folder, or None for standard input."""
    state: Path
    tls: Tls | None = None
    request_type: RequestType = RequestType.GROUPS
    delivery: dict[str, Any] = field(default_factory=dict)
    """The JSON members that a delivery takes when it does not give its own."""
    depots: tuple[Position, ...] = ()
    timezone: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    weather: Weather = field(default_factory=Weather)
    concurrency: int = 1
    """How many orders may be under way at once."""


def load_config(path: Path) -> Config:
    """Paths in the file count from its folder. AIRLANE_SERVER and AIRLANE_TOKEN stand in for what it leaves out."""
    data = read_toml(path, str(path), "the agent's configuration is a TOML file")
    try:
        return _config(known_members(data, "", (*_KEYS, *_READING_KEYS, *_DELIVERY_KEYS)), path.parent)
    except InvalidInput as error:
        raise InvalidInput(f"{path}, {error.field}", error.cause) from None


def _config(members: Members, folder: Path) -> Config:
    def located(value: object, name: str) -> Path:
        return folder / Path(as_text(value, name)).expanduser()

    server = members.get("server", os.environ.get("AIRLANE_SERVER"))
    addresses = as_list(server, "server") if isinstance(server, list) else as_text(server, "server").split(",")
    token = members.get("token", os.environ.get("AIRLANE_TOKEN"))
    if "token_file" in members:
        if "token" in members:
            raise InvalidInput("token", "give token or token_file, not both")
        token = read_plain_text(
            located(members["token_file"], "token_file"), "token_file", "it must hold the token as text"
        )
    if not isinstance(token, str):
        raise InvalidInput("token", "give token_file, or token in quotes, or set AIRLANE_TOKEN")
    tls = None
    if "tls" in members:
        files = known_members(members["tls"], "tls", ("ca", "cert", "key"))
        tls = Tls(**{name: located(value, f"tls.{name}") for name, value in files.items()})
    reading = {key: as_text(members[key], key) for key in _READING_KEYS if key in members}
    TimeRules.of(reading.get("timezone"), reading.get("date_order"))
    decode(b"    ", "encoding", [], encoding=reading.get("encoding"))
    given = {key: members[key] for key in (*_DELIVERY_KEYS, "depots") if key in members}
    sample = parse_order({"id": "sample", "client": _NOWHERE, "warehouses": [_NOWHERE], "battery_s": 0} | given)
    orders = None if members.get("orders") == "-" else located(members.get("orders", "orders"), "orders")
    state = located(members.get("state", "state"), "state")
    if orders is not None and orders.resolve() in (state.resolve() / name for name in ("", "flights", "refused")):
        raise InvalidInput("orders", "must not be a folder that the agent writes its state into")
    concurrency = as_integer(members.get("concurrency", 1), "concurrency")
    if not 1 <= concurrency <= MAX_ITEMS_UNDER_WAY:
        raise InvalidInput("concurrency", f"must be from 1 to {MAX_ITEMS_UNDER_WAY}, not {concurrency}")
    types = {kind.value: kind for kind in RequestType}
    return Config(
        server=tuple(as_text(address, "server") for address in addresses),
        token=token,
        orders=orders,
        state=state,
        tls=tls,
        request_type=as_choice(members.get("request_type", "groups"), "request_type", types),
        delivery={key: value for key, value in order_to_json(sample).items() if key in given and key != "depots"},
        depots=sample.depots,
        timezone=reading.get("timezone"),
        encoding=reading.get("encoding"),
        date_order=reading.get("date_order"),
        weather=_weather(members.get("fly", {})),
        concurrency=concurrency,
    )


def _weather(data: object) -> Weather:
    members = known_members(data, "fly", [setting.name for setting in fields(Weather)])
    numbers = {key: as_number(value, f"fly.{key}") for key, value in members.items() if key != "seed"}
    weather = Weather(as_integer(members.get("seed", 0), "fly.seed"), **numbers)
    weather.check()
    return weather
