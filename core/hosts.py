"""Tells the names and addresses of this machine from those of others."""

import ipaddress


def is_this_machine(host: str) -> bool:
    """Whether a call to `host` stays here, so that a proxy could not pass it on. Judged by the spelling alone."""
    host = host.strip("[]").removesuffix(".").lower()
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
