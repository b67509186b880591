"""A USS with the stand-in DSS, and a stand-in for another USS that does as a test tells it. All on loopback."""

import json
import threading
import uuid
from dataclasses import replace
from datetime import datetime
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import shapely

from core.wire.generated import uss_pb2 as pb
from tests.support.dss_geometry import time_json
from tests.support.dss_records import CONSTRAINT_MANAGEMENT, CONSTRAINT_PROCESSING, COORDINATION, MONITORING
from tests.support.uss import ANY_PORT, START_S, Uss
from tests.support.uss_calls import city, place
from tests.support.uss_process import wait_for
from uss_server.f3548.settings import DssSettings

GROUND_M = -25.0
INTENT, CONSTRAINT = "operational_intent", "constraint"
ALL_SCOPES = f"{COORDINATION} {MONITORING} {CONSTRAINT_MANAGEMENT} {CONSTRAINT_PROCESSING}"


def call(method, url, headers, body=None):
    """The status and the JSON of the answer."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=30)
    try:
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request(method, parts.path, data, headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read() or "null")
    finally:
        connection.close()


def box(west, south, east, north, start_s=START_S, end_s=START_S + 600, lower_m=0.0, upper_m=150.0):
    """The standard's Volume4D, by metres from the south-western junction and above the ground."""
    corners = [place(*corner) for corner in ((west, south), (east, south), (east, north), (west, north))]
    space = {"outline_polygon": {"vertices": [{"lat": corner.lat, "lng": corner.lon} for corner in corners]}}
    for key, height_m in (("altitude_lower", lower_m), ("altitude_upper", upper_m)):
        space[key] = {"value": GROUND_M + height_m, "reference": "W84", "units": "M"}
    return {"volume": space, "time_start": time_json(start_s), "time_end": time_json(end_s)}


class SharingUss(Uss):
    """It polls only when told to, unless something is wrong. Keywords in `options` are fields of `DssSettings`."""

    def __init__(self, dss, database, name="airlane", *, map=None, options=None, **settings):
        self.dss, self.name = dss, name
        defaults = {"listen": ANY_PORT, "peers": ("http://127.0.0.1:*",), "ground_wgs84_m": GROUND_M, "poll_s": 3600}
        sharing = DssSettings(
            dss.url, dss.token_url, name, dss.client_secret, dss.jwks_url, **defaults | (options or {})
        )
        super().__init__(map or city(), database, dss=sharing, **settings)

    def start(self):
        super().start()
        self.participant = self.server.participant
        self._settings = replace(self._settings, dss=replace(self._settings.dss, listen=self.participant.address))

    def poll(self):
        self.run(self.participant.poller.poll())

    def reconcile(self):
        """Poll, and wait until the DSS agrees with the database."""
        own = self.participant.publications

        def is_done():
            self.run(self.participant.reconciler.scan())
            return not own.due and not any(slot.users for slot in list(own.slots.values()))

        self.poll()
        wait_for(is_done, "the DSS to be brought up to date")

    def references(self):
        return [one.reference for one in list(self.dss.intents.values()) if one.manager == self.name]

    def ask(self, method, path, body=None, *, subject="peer", scope=ALL_SCOPES, **token):
        """Call a USS endpoint."""
        url = f"{self.participant.base_url}/uss/v1/{path}"
        return call(method, url, self.dss.headers(subject, scope, **token), body)

    def published(self):
        """Its intents as a peer would get them, which must be the versions that the DSS holds."""
        found = []
        for reference in self.references():
            status, answer = self.ask("GET", f"operational_intents/{reference['id']}")
            assert status == 200 and reference.items() <= answer[INTENT]["reference"].items()
            found.append(answer[INTENT])
        return found

    def metric(self, name):
        return self.server.metrics.registry.get_sample_value(f"airlane_{name}")


class StandInPeer(ThreadingHTTPServer):
    """It plans nothing: it shares the volumes that it is given, and records what it is sent."""

    def __init__(self, dss, name="peer"):
        super().__init__(("127.0.0.1", 0), _PeerHandler)
        self.dss, self.name, self.url = dss, name, f"http://127.0.0.1:{self.server_port}/utm"
        self.entities = {}
        self.requests = []
        """Of (method, path)."""
        self.notifications = []
        self.respond = None
        """If set, it is called with the method and the usual answer, and returns (status, body[, headers])."""

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A caller that has given up is no fault."""

    def subscribe(self):
        body = {"extents": box(-500, -500, 800, 800, end_s=START_S + 80_000), "uss_base_url": self.url}
        assert self._to_dss("PUT", f"subscriptions/{uuid.uuid4()}", body | {"notify_for_operational_intents": True})

    def share(self, *volumes, id=None, kind=INTENT, state="Accepted", priority=0, off_nominal=(), notify=True):
        """Returns the id. It takes its key from the DSS's own records."""
        id = id or str(uuid.uuid4())
        key = [one.reference["ovn"] for one in [*self.dss.intents.values(), *self.dss.constraints.values()]]
        body = {"extents": [*volumes, *off_nominal], "key": key, "state": state, "uss_base_url": self.url}
        if state != "Accepted":
            body["new_subscription"] = {"uss_base_url": self.url}
        ovn = f"/{self.entities[id]['reference']['ovn']}" if id in self.entities else ""
        answer = self._to_dss("PUT", f"{kind}_references/{id}{ovn}", body)
        details = {"volumes": list(volumes)}
        if kind == INTENT:
            details |= {"off_nominal_volumes": list(off_nominal), "priority": priority}
        self.entities[id] = {"reference": answer[f"{kind}_reference"], "details": details}
        if notify:
            self._notify(answer, kind, id)
        return id

    def delete(self, id, *, kind=INTENT, notify=True):
        answer = self._to_dss("DELETE", f"{kind}_references/{id}/{self.entities.pop(id)['reference']['ovn']}")
        if notify:
            self._notify(answer, kind, id)

    def notification(self, id, kind=INTENT):
        body = {f"{kind}_id": id, "subscriptions": [{"subscription_id": str(uuid.uuid4()), "notification_index": 1}]}
        return json.loads(json.dumps(body | ({kind: self.entities[id]} if id in self.entities else {})))

    def _notify(self, answer, kind, id):
        for subscriber in answer["subscribers"]:
            if (url := subscriber["uss_base_url"]) != self.url and url.startswith("http://127.0.0.1:"):
                body = self.notification(id, kind) | {"subscriptions": subscriber["subscriptions"]}
                answered = call("POST", f"{url}/uss/v1/{kind}s", self.dss.headers(self.name, ALL_SCOPES), body)
                assert answered == (204, None), answered

    def _to_dss(self, method, path, body=None):
        status, answer = call(method, f"{self.dss.url}/dss/v1/{path}", self.dss.headers(self.name, ALL_SCOPES), body)
        assert status in (200, 201), answer
        return answer


class _PeerHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        *_, kinds, id = self.path.split("/")
        entity = self.server.entities.get(id)
        self._answer(*((200, {kinds[:-1]: entity}) if entity else (404, {})))

    def do_POST(self):
        notification = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._answer(204, None, notification)

    def _answer(self, status, body, notification=None):
        peer, headers = self.server, []
        peer.requests.append((self.command, self.path))
        if peer.respond:
            status, body, *headers = peer.respond(self.command, (status, json.loads(json.dumps(body))))
        if notification and status == 204:
            peer.notifications.append(notification)
        data = b"" if body is None else body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(data), **(headers[0] if headers else {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


def span(volume):
    return tuple(datetime.fromisoformat(volume[f"time_{end}"]["value"]).timestamp() for end in ("start", "end"))


def points_inside(volumes, flight):
    """For each point of a flight message's plan, whether it is in one of the standard's volumes. On flat ground."""
    times_s, lat, lon, heights_m = np.concatenate([x.points for x in flight.plan.sorties]).reshape(-1, 4).T
    inside = np.zeros(len(times_s), bool)
    for volume in volumes:
        space, (start_s, end_s) = volume["volume"], span(volume)
        outline = shapely.Polygon([(point["lng"], point["lat"]) for point in space["outline_polygon"]["vertices"]])
        lower_m, upper_m = (space[f"altitude_{end}"]["value"] - GROUND_M for end in ("lower", "upper"))
        during = (start_s <= times_s) & (times_s <= end_s) & (lower_m <= heights_m) & (heights_m <= upper_m)
        inside |= during & shapely.intersects_xy(outline, lon, lat)
    return inside


def assert_published(uss, *flights):
    """The DSS has one intent of this USS for each flight, whose volumes hold its plan."""
    details = [one["details"] for one in uss.published()]
    holds = [[points_inside(x["volumes"], flight).all() for x in details] for flight in flights]
    assert len(details) == len(flights) and all(map(any, holds))


def current(stub, id):
    return stub.GetFlight(pb.GetFlightRequest(id=id)).flight
