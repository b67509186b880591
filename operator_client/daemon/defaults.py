"""Reads orders that lean on the configuration for their warehouses, chargers, battery and depots."""

from dataclasses import replace
from pathlib import Path

from core.formats.orders import Entry, OrderFile, TimeRules, parse_order_line, read_orders
from operator_client.daemon.config import Config


def read_line(line: str, where: str, config: Config) -> Entry:
    times = TimeRules.of(config.timezone, config.date_order)
    return _with_depots(parse_order_line(line, where, times=times, defaults=config.delivery), config)


def read_file(path: Path, config: Config) -> OrderFile:
    found = read_orders(
        path, timezone=config.timezone, encoding=config.encoding, date_order=config.date_order, defaults=config.delivery
    )
    return OrderFile([_with_depots(entry, config) for entry in found.entries], found.notices)


def _with_depots(entry: Entry, config: Config) -> Entry:
    if entry.order is None or entry.order.depots:
        return entry
    return replace(entry, order=replace(entry.order, depots=config.depots))
