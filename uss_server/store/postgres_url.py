"""Reads a PostgreSQL URL: libpq's forms, with their lists of hosts, and SQLAlchemy's.

Each of those two libraries refuses URLs that the other takes, and libpq's errors quote the password.
No error here quotes any of the URL.
"""

import re
from dataclasses import dataclass, field
from itertools import zip_longest
from urllib.parse import parse_qsl, unquote

from core.errors import InvalidInput

SCHEME = re.compile(r"postgres(?:ql)?(?:\+\w+)?://")
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:\[\]@]*))(?::(?P<port>[0-9]{0,5}))?")
_LOGIN = re.compile(r"[^/?]*@|(?![^@]*\?\w+=)[^:/]*:[^@]*@")
"""The second form has a bare / or ? in its password, which SQLAlchemy allows."""
_ESCAPE = "write @, /, ? and & in a password as %40, %2F, %3F and %26"


@dataclass(frozen=True, slots=True)
class PostgresUrl:
    parameters: dict[str, str] = field(repr=False)
    """By libpq's keywords. `host` and `port` may be lists, with commas."""

    def __str__(self) -> str:
        """Fit for messages and logs: it has no password."""
        user, hosts, ports, name = (self.parameters.get(key, "") for key in ("user", "host", "port", "dbname"))
        places = [
            (f"[{host}]" if ":" in host else host) + (port and f":{port}")
            for host, port in zip_longest(hosts.split(","), ports.split(","), fillvalue="")
        ]
        return f"postgresql://{user and f'{user}@'}{','.join(places)}/{name}"


def parse_url(url: str) -> PostgresUrl:
    rest = url.strip().partition("://")[2]
    parameters = {}
    if login := _LOGIN.match(rest):
        user, _, password = login[0][:-1].partition(":")
        parameters = {"user": unquote(user), "password": unquote(password)}
        rest = rest[login.end() :]
    rest, _, query = rest.partition("?")
    hosts, _, name = rest.partition("/")
    if re.search("@.*[/:]", name):
        raise InvalidInput("--db", f"has an @ after its host; {_ESCAPE}")
    parameters |= _hosts(hosts.split(",")) | {"dbname": unquote(name)}
    return PostgresUrl({key: value for key, value in (parameters | _query(query)).items() if value})


def _query(query: str) -> dict[str, str]:
    if not all(re.match(r"\w+=", pair) for pair in query.split("&") if pair):
        raise InvalidInput("--db", f"what follows the ? must be NAME=VALUE pairs; {_ESCAPE}")
    pairs = parse_qsl(query)
    parameters = dict(pairs)
    hosts, ports = ([value for key, value in pairs if key == wanted] for wanted in ("host", "port"))
    # SQLAlchemy's list repeats the keys, and may put each port with its host.
    if not ports and any(re.fullmatch(r"(\[.*\]|[\w.-]*):[0-9]+", host) for host in hosts):
        parameters |= _hosts(hosts)
    else:
        parameters |= {key: ",".join(values) for key, values in (("host", hosts), ("port", ports)) if values}
    if parameters.get("ssl") == "true":
        del parameters["ssl"]
        parameters["sslmode"] = "require"
    return parameters


def _hosts(places: list[str]) -> dict[str, str]:
    hosts, ports = [], []
    for place in places:
        if not (match := _HOST.fullmatch(place)) or int(match["port"] or 0) >= 2**16:
            raise InvalidInput("--db", f"each host must be HOST or HOST:PORT, with [ ] around IPv6; {_ESCAPE}")
        hosts.append(unquote(match["ipv6"] or match["name"]))
        ports.append(match["port"] or "")
    return {"host": ",".join(hosts), "port": ",".join(ports)}
