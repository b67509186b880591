"""For the operator's tests: orders on a small grid, `airlane` in process, certificates and a faulty network."""

import json
import socket
import sys
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from unittest.mock import patch

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from airlane.cli.main import main
from core.formats.orders import order_to_json
from core.geo import Position
from core.maps.generated import grid_city
from core.requests import Delivery, Group, GroupRequest

START_S = 1_799_157_600.0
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


def write_certificates(folder):
    """A throwaway authority's `ca.pem`, with NAME.pem and NAME.key for "server" and "client", and `other.pem`."""
    now = datetime.now(UTC)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "other", "server", "client")}
    for name, key in keys.items():
        issuer = name if name == "other" else "ca"
        subject, signer = (x509.Name.from_rfc4514_string(f"CN={party}") for party in (name, issuer))
        builder = x509.CertificateBuilder(
            signer, subject, key.public_key(), x509.random_serial_number(), now - timedelta(1), now + timedelta(1)
        )
        builder = builder.add_extension(x509.BasicConstraints(name == issuer, None), critical=True)
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
        (folder / f"{name}.pem").write_bytes(builder.sign(keys[issuer], hashes.SHA256()).public_bytes(Encoding.PEM))
        (folder / f"{name}.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


class Relay:
    """A loopback TCP relay in front of a test's server. While `mute` is set it swallows the server's replies."""

    def __init__(self, address):
        host, port = address.rsplit(":", 1)
        self._server = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.mute = False
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for connection in self._sockets:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(self._server)
                self._sockets += [near, far]
                for ends in ((near, far, False), (far, near, True)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, is_reply):
        with suppress(OSError):
            while data := source.recv(2**16):
                if not (is_reply and self.mute):
                    sink.sendall(data)


@contextmanager
def dead_address():
    """A port of our own that refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"
