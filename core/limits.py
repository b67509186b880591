"""The stated limits on what a caller may ask."""

MAX_ID_CHARS = 200
MAX_GROUPS = 200
MAX_WAYPOINTS = 2_000
"""In all the groups of one request, and again in its depots."""
MAX_LIMITS = 1_000
"""Limits in one request, and again deadlines."""
MAX_ITEMS_IN_MESSAGE = 1_000
"""On a stream of bookings."""
MAX_ITEMS_UNDER_WAY = 256
"""On one stream of bookings. Further items wait."""
MAX_CHARGES = 4
MAX_PATH_STEPS = 100_000
MAX_HOVER_TICKS = 90_000
"""All the dwells in the air of one request. Each tick is a step, and the rest of the steps are left for flying."""
MAX_DURATION_S = 86_400.0
"""The longest dwell, limit or deadline."""
MAX_TIME_MARGIN_S = 300.0
HORIZON_S = 30 * 86_400.0
"""How far ahead a USS takes bookings."""
LATEST_TIME_S = 253_402_300_799.0
"""The end of the year 9999."""
MAX_ZONE_VERTICES = 20_000
MAX_ZONE_WINDOWS = 2_000
MAX_ZONE_RADIUS_M = 1_000_000.0
MAX_AREA_VOLUMES = 100
MAX_AREA_VERTICES = 10_000
"""In all the volumes of one area booking, as for an operational intent."""
LOWEST_AREA_M, HIGHEST_AREA_M = -5_000.0, 20_000.0
MAX_MESSAGE_BYTES = 4 * 2**20
MAX_ZONES_IN_CALL = 10_000
