"""Every kind of call at once, on two replicas: their caches, the tables and the history must tell one story."""

import random
from concurrent.futures import ThreadPoolExecutor

from grpc import RpcError

from core.requests import Deadline, Priority
from core.wire.flights import decode_flight
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import decode_zone
from core.zones import ZoneKind
from tests.support.uss import Uss
from tests.support.uss_calls import all_flights, booking, circle, city, position_report, send_reports, verified

REFUSALS = {"NOT_FOUND", "ALREADY_EXISTS", "ABORTED", "FAILED_PRECONDITION", "INVALID_ARGUMENT"}
ROUNDS = 12
CALLS = 16


def act(draw, operator, authority, now_s):
    def junction():
        return 100 * draw.randrange(4), 100 * draw.randrange(4)

    id, zone_id, choice = f"f{draw.randrange(40)}", f"z{draw.randrange(2)}", draw.random()
    fields = {"start_s": now_s + draw.choice([0, 20]), "priority": draw.choice(list(Priority))}
    ask = booking(id, junction(), junction(), deadlines=(Deadline(1, 120.0),), **fields)
    if choice < 0.4:
        operator.ComputePath(ask)
    elif choice < 0.45:
        authority.AddZone(circle(zone_id, junction(), 40, kind=draw.choice(list(ZoneKind))))
    elif choice < 0.55:
        authority.RemoveZone(pb.RemoveZoneRequest(id=zone_id))
    elif flights := all_flights(operator, states=[1, 2, 3, 4]):
        flight = draw.choice(flights)
        id = ask.request.id = flight.request.id
        if choice < 0.62:
            operator.CancelFlight(pb.CancelFlightRequest(id=id))
        elif choice < 0.68:
            operator.EndFlight(pb.EndFlightRequest(id=id))
        elif choice < 0.8:
            operator.ChangeFlight(pb.ChangeFlightRequest(request=ask.request, version=flight.version))
        elif flight.plan.sorties:
            send_reports(operator, position_report(flight, now_s, north_m=draw.choice([0, 0, 25])))


def test_replicas_agree_with_each_other_and_the_database_after_every_round(tmp_path):
    url = tmp_path / "uss.db"
    with Uss(city(), url) as one, Uss(city(), url, clock=one.clock) as two, ThreadPoolExecutor(6) as pool:
        tokens = [one.token(name, priority=Priority.EMERGENCY) for name in ("a", "b")]
        callers = [(uss.stub(token), uss.stub(one.authority())) for uss in (one, two) for token in tokens]
        authority = callers[0][1]

        def call(seed):
            try:
                act(random.Random(seed), *callers[seed % 4], one.clock())
            except RpcError as error:
                assert error.code().name in REFUSALS, error.details()

        for first in range(0, ROUNDS * CALLS, CALLS):
            list(pool.map(call, range(first, first + CALLS)))
            one.advance(4)
            two.settle()
            one.settle()
            stored = [decode_flight(flight) for flight in all_flights(authority)]
            open_flights = {flight.key: flight for flight in stored if flight.state.is_open}
            zones = {zone.id: decode_zone(zone) for zone in authority.ListZones(pb.ListZonesRequest()).zones}
            caches = [uss.server.replica for uss in (one, two)]
            for cache in caches:
                assert (dict(cache.traffic.flights), dict(cache.traffic.zones)) == (open_flights, zones)
                assert cache.open_flights.total() == len(open_flights)
            assert caches[0].traffic.reports == caches[1].traffic.reports
        assert authority.GetStatistics(pb.GetStatisticsRequest()).total.approved == len(stored) > 10
        assert verified(url).sequence >= sum(flight.version for flight in stored)
