"""Areas for tests, placed in metres from a map's origin."""

from core.area_bookings import AreaRequest
from core.geo import Position
from core.intents import Intent, Volume4D
from core.zones import Circle, Polygon, Volume
from tests.support.airspaces import NOW_S


def position(city, east_m, north_m):
    return Position(*city.frame.to_degrees([east_m, north_m]).tolist())


def box(city, west_m, south_m, east_m, north_m):
    corners = [(west_m, south_m), (east_m, south_m), (east_m, north_m), (west_m, north_m)]
    return Polygon(tuple(position(city, *corner) for corner in corners))


def held(area, *, lower_m=0.0, upper_m=120.0, start_s=NOW_S, for_s=600, **fields):
    return Intent((Volume4D(area, lower_m, upper_m, start_s, start_s + for_s),), **fields)


def survey(city, id="survey", centre=(0, 0), radius_m=30.0, *, start_s, for_s=600, upper_m=120.0, **fields):
    volume = Volume(Circle(position(city, *centre), radius_m), upper_m=upper_m)
    return AreaRequest(id, (volume,), start_s, start_s + for_s, **fields)
