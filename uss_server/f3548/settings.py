"""How a server takes part in ASTM F3548."""

import math
from dataclasses import dataclass, field

from core.airspace.city import CityMap
from core.errors import InvalidInput
from uss_server.f3548.allowlist import BaseUrl, PeerAllowlist
from uss_server.f3548.auth_http import check_url
from uss_server.settings import Address

DEFAULT_USS_ADDRESS = Address("127.0.0.1", 8082)
MAX_GROUND_M = 10_000.0


@dataclass(frozen=True, slots=True)
class DssSettings:
    url: str
    oauth_url: str
    oauth_client_id: str
    oauth_secret: str = field(repr=False)
    token_key: str
    """A PEM file, a JWKS file or a JWKS URL."""
    listen: Address = DEFAULT_USS_ADDRESS
    base_url: str | None = None
    """Where others reach `listen`, if not at that address itself."""
    peers: tuple[str, ...] = ()
    token_audiences: tuple[str, ...] = ()
    """By default the host of the base URL."""
    token_issuer: str | None = None
    ground_wgs84_m: float | None = None
    """The height above the ellipsoid of flat ground or, over terrain, of sea level. By default the map's."""
    poll_s: float = 10.0
    timeout_s: float = 3.0
    """For one call to the DSS or a peer."""
    flight_planning: bool = False
    """Whether InterUSS's flight-planning test interface is served beside the standard's endpoints."""

    def check(self, *, allow_plaintext: bool) -> None:
        """Raise `InvalidInput` for the first setting that cannot be used. It opens no socket."""
        check_url(self.url, "--dss", allow_plaintext=allow_plaintext)
        check_url(self.oauth_url, "--oauth-url", allow_plaintext=allow_plaintext)
        if self.base_url is not None:
            check_url(self.base_url, "--uss-url", allow_plaintext=allow_plaintext)
            if (url := BaseUrl.parse(self.base_url)) is None or url.is_pattern:
                raise InvalidInput("--uss-url", "must be a host and perhaps a path, as in https://uss.example.com/utm")
        elif self.listen.host in ("0.0.0.0", "::"):
            raise InvalidInput("--uss-url", f"is needed, since other USSs cannot call {self.listen.host}")
        PeerAllowlist(self.peers, allow_plaintext=allow_plaintext)
        for flag, seconds in (("--dss-poll", self.poll_s), ("--dss-timeout", self.timeout_s)):
            if not 0 < seconds < math.inf:
                raise InvalidInput(flag, f"must be a number above 0, not {seconds}")
        if not abs(self.ground_wgs84_m or 0) <= MAX_GROUND_M:
            raise InvalidInput("--ground-wgs84", f"must be within {MAX_GROUND_M:,.0f} m, not {self.ground_wgs84_m}")

    def ground_of(self, city: CityMap) -> float:
        """What turns the map's true heights into the standard's, which are above the WGS84 ellipsoid."""
        of_map_m = city.terrain.geoid_m if city.terrain else city.settings.ground_wgs84_m
        if (ground_m := of_map_m if self.ground_wgs84_m is None else self.ground_wgs84_m) is None:
            level = "sea level" if city.terrain else "the ground"
            cause = f"the map does not say how far {level} is above the WGS84 ellipsoid, which other USSs measure from"
            raise InvalidInput("--ground-wgs84", f"is needed with --dss: {cause}")
        return ground_m
