"""The options of `airlane serve` for sharing the airspace with other USSs."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from uss_server.f3548.settings import DssSettings

PANEL = "ASTM F3548"


def _dss_option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning, rich_help_panel=PANEL)


Dss = Annotated[str | None, _dss_option("--dss", "URL", "Share the airspace with other USSs through this DSS.")]
UssListen = Annotated[str | None, _dss_option("--uss-listen", "HOST:PORT", "For other USSs' calls (127.0.0.1:8082).")]
UssUrl = Annotated[str | None, _dss_option("--uss-url", "URL", "Where other USSs reach --uss-listen.")]
Peers = Annotated[
    list[str] | None, _dss_option("--peer", "URL", "A USS that may be called, as in https://*.example.com. Repeatable.")
]
OauthUrl = Annotated[str | None, _dss_option("--oauth-url", "URL", "Where this USS gets its access tokens.")]
OauthClientId = Annotated[str | None, _dss_option("--oauth-client-id", "ID", "This USS's name there.")]
OauthSecretFile = Annotated[
    Path | None, _dss_option("--oauth-secret-file", "FILE", "Holds its secret. Or set AIRLANE_OAUTH_SECRET.")
]
TokenKey = Annotated[
    str | None, _dss_option("--token-key", "PEM|JWKS", "The file or URL of the keys that sign tokens.")
]
TokenAudiences = Annotated[
    list[str] | None, _dss_option("--token-audience", "HOST", "Required in tokens (the host of --uss-url). Repeatable.")
]
TokenIssuer = Annotated[str | None, _dss_option("--token-issuer", "NAME", "Required in tokens (any).")]
GroundWgs84 = Annotated[
    float | None,
    _dss_option(
        "--ground-wgs84", "METRES", "Flat ground's, or else sea level's, height above the ellipsoid (the map's)."
    ),
]
DssPoll = Annotated[float | None, _dss_option("--dss-poll", "SECONDS", "How often the DSS is asked for news (10).")]
DssTimeout = Annotated[float | None, _dss_option("--dss-timeout", "SECONDS", "For a call to the DSS or a peer (3).")]
FlightPlanningTests = Annotated[
    bool,
    typer.Option(
        "--flight-planning", help="Serve InterUSS's test interface. Not for real traffic.", rich_help_panel=PANEL
    ),
]


def dss_settings(url: str | None, listen: str | None, secret_file: Path | None, **options: Any) -> "DssSettings | None":
    """`options` are fields of `DssSettings`, or None where they are not given."""
    given: dict[str, Any] = {
        name: tuple(x) if isinstance(x, list) else x for name, x in options.items() if x is not None
    }
    if url is None:
        if given or listen or secret_file:
            raise InvalidInput("--dss", f"is missing, but other options of {PANEL} are given")
        return None
    if not all(map(find_spec, ("cryptography", "jwt", "uas_standards"))):
        raise AirlaneError("--dss needs more libraries: install Airlane with its extra, airlane[f3548]")
    from uss_server.f3548.auth_client import read_secret
    from uss_server.f3548.settings import DssSettings
    from uss_server.settings import Address

    for name in ("oauth_url", "oauth_client_id", "token_key"):
        if not given.get(name):
            raise InvalidInput(f"--{name.replace('_', '-')}", "is needed with --dss")
    if listen is not None:
        given["listen"] = Address.parse(listen, "--uss-listen")
    return DssSettings(url, oauth_secret=read_secret(secret_file), **given)
