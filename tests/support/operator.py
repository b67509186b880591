"""Orders on small grids, and an in-process `airlane` command, for the operator's tests."""

import json
import sys
from dataclasses import dataclass, replace
from unittest.mock import patch

from airlane.cli.main import main
from core.formats.orders import order_to_json
from core.geo import Position
from core.maps.generated import grid_city
from core.requests import Delivery, Group, GroupRequest

START_S = 1_800_000_000.0
STREET = grid_city(13, 2)
"""1,200 m by 100 m. A hop of n blocks takes 10 n seconds, and 12 to 16 more to take off and land."""


def block(east, north=0, city=STREET):
    """The place that many blocks from the south-west corner."""
    corner = city.points[:, :2].min(axis=0)
    return Position(*city.frame.to_degrees([corner[0] + 100 * east, corner[1] + 100 * north]).tolist())


def trip(id, origin=0, destination=4, **options):
    return GroupRequest(id, (Group((block(origin),)), Group((block(destination),))), **options)


def delivery_for(case, id=None, **changes):
    """A delivery on STREET that none of the paper's earlier cases can fly."""
    warehouse, client, chargers, home = {
        1: (0, 2, [5], 0),
        2: (0, 2, [5], 11),
        3: (0, 9, [6], 11),
        4: (0, 8, [6], 0),
    }[case]
    order = Delivery(
        id or f"needs-{case}",
        client=block(client),
        warehouses=(block(warehouse),),
        returns=(block(home),),
        chargers=tuple(map(block, chargers)),
        battery_s=90,
        charge_s=20,
    )
    return replace(order, **changes)


def write_orders(path, orders):
    """Text goes in as it is."""
    lines = [order if isinstance(order, str) else json.dumps(order_to_json(order)) for order in orders]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run_airlane(capsys, *arguments):
    capsys.readouterr()
    status = 0
    with patch.object(sys, "argv", ["airlane", *map(str, arguments)]):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Run(status, *capsys.readouterr())
