"""Sharing the airspace with other USSs by ASTM F3548. Only a server with a DSS imports it."""
