"""What the stand-in DSS holds, and the rules of the standard's OpenAPI file for changing it."""

import math
import secrets
import uuid
from dataclasses import dataclass, replace

from tests.support.dss_geometry import DssExtent, Refusal, read_extent, require

COORDINATION = "utm.strategic_coordination"
MONITORING = "utm.conformance_monitoring_sa"
CONSTRAINT_MANAGEMENT = "utm.constraint_management"
CONSTRAINT_PROCESSING = "utm.constraint_processing"
ARBITRATION = "utm.availability_arbitration"

NOMINAL = ("Accepted", "Activated")
NEXT_STATES = {
    None: ("Accepted",),
    "Accepted": (*NOMINAL, "Nonconforming", "Contingent"),
    "Activated": ("Activated", "Nonconforming", "Contingent"),
    "Nonconforming": ("Activated", "Nonconforming", "Contingent"),
    "Contingent": ("Contingent",),
}
NO_SUBSCRIPTION = "00000000-0000-4000-8000-000000000000"
MAX_SUBSCRIPTION_S = 24 * 3600
FOR_INTENTS, FOR_CONSTRAINTS = "notify_for_operational_intents", "notify_for_constraints"


@dataclass(frozen=True)
class DssClient:
    name: str
    scopes: list[str]


@dataclass
class DssRecord:
    """An intent reference, a constraint reference or a subscription."""

    manager: str
    reference: dict
    extent: DssExtent
    extents: list
    """The volumes as they were sent."""


class DssRecords:
    """Each public method answers one route: it takes the client, the body and the path's parts."""

    def __init__(self, now):
        self.now = now
        self.intents, self.constraints, self.subscriptions = {}, {}, {}
        self.availability = {}
        self.reports = []

    def query_intents(self, client, body):
        return {"operational_intent_references": self._shown(client, self._query(self.intents, body))}

    def get_intent(self, client, _, id):
        return {"operational_intent_reference": self._shown(client, [_find(self.intents, id)])[0]}

    def put_intent(self, client, body, id, ovn=None):
        state, extent = body["state"], self._future_extent(body["extents"])
        old = _current(self.intents, client, id, "ovn", ovn)
        old_state = old and old.reference["state"]
        require(state in NEXT_STATES[old_state], f"an intent cannot go from {old_state or 'nothing'} to {state}")
        require(state in NOMINAL or MONITORING in client.scopes, f"{state} needs the scope {MONITORING}", 403)
        require(state not in NOMINAL or self._availability(client.name) != "Down", "this USS is marked Down", 412)
        record = _next_version(client, body, id, extent, old)
        subscription = self._subscription_for(client, body, extent)
        require(subscription or state == "Accepted", f"an intent that is {state} needs a subscription")
        if state in NOMINAL:
            self._check_key(client, body, id, extent, subscription and subscription.reference[FOR_CONSTRAINTS])
        subscription_id = subscription.reference["id"] if subscription else NO_SUBSCRIPTION
        if subscription:
            self.subscriptions[subscription_id] = subscription
        record.reference |= {"state": state, "subscription_id": subscription_id}
        self.intents[id] = record
        self._drop_unused_subscriptions()
        return self._changed(client, "operational_intent_reference", FOR_INTENTS, record, old)

    def delete_intent(self, client, _, id, ovn):
        record = _current(self.intents, client, id, "ovn", ovn)
        require(self._availability(client.name) != "Down", "this USS is marked Down", 412)
        del self.intents[id]
        self._drop_unused_subscriptions()
        return self._changed(client, "operational_intent_reference", FOR_INTENTS, record)

    def query_constraints(self, client, body):
        return {"constraint_references": self._shown(client, self._query(self.constraints, body))}

    def get_constraint(self, client, _, id):
        return {"constraint_reference": self._shown(client, [_find(self.constraints, id)])[0]}

    def put_constraint(self, client, body, id, ovn=None):
        extent = self._future_extent(body["extents"])
        old = _current(self.constraints, client, id, "ovn", ovn)
        self.constraints[id] = _next_version(client, body, id, extent, old)
        return self._changed(client, "constraint_reference", FOR_CONSTRAINTS, self.constraints[id], old)

    def delete_constraint(self, client, _, id, ovn):
        _current(self.constraints, client, id, "ovn", ovn)
        return self._changed(client, "constraint_reference", FOR_CONSTRAINTS, self.constraints.pop(id))

    def query_subscriptions(self, client, body):
        found = self._query(self.subscriptions, body)
        return {"subscriptions": [self._subscription_json(one) for one in found if one.manager == client.name]}

    def get_subscription(self, client, _, id):
        record = _find(self.subscriptions, id)
        require(record.manager == client.name, "the subscription is another USS's", 403)
        return {"subscription": self._subscription_json(record)}

    def put_subscription(self, client, body, id, version=None):
        extent = read_extent([body["extents"]], bounded=False)
        start_s = extent.start_s if math.isfinite(extent.start_s) else self.now()
        end_s = extent.end_s if math.isfinite(extent.end_s) else start_s + MAX_SUBSCRIPTION_S
        require(end_s >= self.now(), "the end time is in the past")
        require(end_s - start_s <= MAX_SUBSCRIPTION_S + 1e-3, "a subscription lasts 24 hours at most")
        old = _current(self.subscriptions, client, id, "version", version, foreign_status=409)
        record = _subscription(client, body, id, replace(extent, start_s=start_s, end_s=end_s), [body["extents"]])
        for dependent in self._dependents(id):
            is_served = record.reference[FOR_INTENTS] and record.extent.covers(self.intents[dependent].extent)
            require(is_served, f"the subscription would no longer cover the intent {dependent}")
        if old:
            record.reference["notification_index"] = old.reference["notification_index"]
        self.subscriptions[id] = record
        intents = self._meeting(self.intents, record.extent) if record.reference[FOR_INTENTS] else []
        constraints = self._meeting(self.constraints, record.extent) if record.reference[FOR_CONSTRAINTS] else []
        return {
            "subscription": self._subscription_json(record),
            "operational_intent_references": self._shown(client, intents),
            "constraint_references": self._shown(client, constraints),
        }

    def delete_subscription(self, client, _, id, version):
        _current(self.subscriptions, client, id, "version", version, foreign_status=409)
        require(not self._dependents(id), "an intent depends on the subscription")
        return {"subscription": self._subscription_json(self.subscriptions.pop(id))}

    def get_availability(self, _client, _body, uss):
        availability, version = self.availability.get(uss, ("Unknown", ""))
        return {"status": {"uss": uss, "availability": availability}, "version": version}

    def put_availability(self, client, body, uss):
        require(body["availability"] in ("Unknown", "Normal", "Down"), "no such availability")
        version = self.get_availability(client, body, uss)["version"]
        require((body.get("old_version") or "") == version, "old_version is not the current one")
        self.availability[uss] = body["availability"], secrets.token_hex(8)
        return self.get_availability(client, body, uss)

    def add_report(self, _, body):
        self.reports.append({"exchange": body["exchange"], "report_id": str(uuid.uuid4())})
        return self.reports[-1]

    def _availability(self, uss):
        return self.availability.get(uss, ("Unknown",))[0]

    def _future_extent(self, volumes):
        extent = read_extent(volumes, bounded=True)
        require(extent.end_s >= self.now(), "the end time is in the past")
        return extent

    def _meeting(self, records, *extents):
        """A record that has ended is found no more, though it stays until its manager deletes it."""
        now_s = self.now()
        return [one for one in records.values() if one.extent.end_s >= now_s and any(map(one.extent.meets, extents))]

    def _query(self, records, body):
        return self._meeting(records, read_extent([body["area_of_interest"]], bounded=False))

    def _shown(self, client, records):
        return [
            {name: value for name, value in record.reference.items() if name != "ovn" or record.manager == client.name}
            | {"uss_availability": self._availability(record.manager)}
            for record in records
        ]

    def _check_key(self, client, body, id, extent, with_constraints):
        key = set(body.get("key") or [])
        intents, constraints = (
            [one for one in self._meeting(records, extent) if one.reference["ovn"] not in key]
            for records in (self.intents, self.constraints if with_constraints else {})
        )
        intents = [one for one in intents if one.reference["id"] != id]
        if intents or constraints:
            raise Refusal(
                409,
                "the key lacks current OVNs",
                missing_operational_intents=self._shown(client, intents),
                missing_constraints=self._shown(client, constraints),
            )

    def _subscription_for(self, client, body, extent):
        """The subscription that an intent would have. Nothing is stored yet."""
        if (id := body.get("subscription_id")) and id != NO_SUBSCRIPTION:
            record = self.subscriptions.get(id)
            require(record and record.manager == client.name, "this USS has no such subscription")
            require(record.reference[FOR_INTENTS], "the subscription does not notify for intents")
            if record.extent.covers(extent):
                return record
            require(record.reference["implicit_subscription"], "the subscription does not cover the intent")
            extents = record.extents + body["extents"]
            grown = read_extent(extents, bounded=True)
            return DssRecord(client.name, record.reference | grown.times, grown, extents)
        if wanted := body.get("new_subscription"):
            return _subscription(client, wanted, str(uuid.uuid4()), extent, body["extents"], implicit=True)
        return None

    def _dependents(self, subscription_id):
        return [one.reference["id"] for one in self.intents.values() if self._depends(one, subscription_id)]

    def _depends(self, intent, subscription_id):
        return intent.reference["subscription_id"] == subscription_id and intent.extent.end_s >= self.now()

    def _subscription_json(self, record):
        return record.reference | {"dependent_operational_intents": self._dependents(record.reference["id"])}

    def _drop_unused_subscriptions(self):
        used = {intent.reference["subscription_id"] for intent in self.intents.values()}
        for id, record in list(self.subscriptions.items()):
            if record.reference["implicit_subscription"] and id not in used:
                del self.subscriptions[id]

    def _changed(self, client, name, flag, record, old=None):
        by_url = {}
        for subscription in self._meeting(self.subscriptions, *(one.extent for one in (record, old) if one)):
            if (reference := subscription.reference)[flag]:
                reference["notification_index"] += 1
                state = {"subscription_id": reference["id"], "notification_index": reference["notification_index"]}
                by_url.setdefault(reference["uss_base_url"], []).append(state)
        subscribers = [{"uss_base_url": url, "subscriptions": states} for url, states in by_url.items()]
        return {name: self._shown(client, [record])[0], "subscribers": subscribers}


def _check_id(id):
    require(uuid.UUID(id).version == 4 and len(id) == 36, "an id must be a version 4 UUID")


def _find(records, id):
    _check_id(id)
    require(id in records, f"{id} does not exist", 404)
    return records[id]


def _current(records, client, id, version_name, version, foreign_status=403):
    """The record that the client may replace, or None if it creates one."""
    _check_id(id)
    if version is None and id not in records:
        return None
    record = _find(records, id)
    require(record.manager == client.name, f"{id} is another USS's", foreign_status)
    require(record.reference[version_name] == version, f"{id} exists with another {version_name}", 409)
    return record


def _base_url(body):
    url = body["uss_base_url"]
    require(url.startswith(("http://", "https://")) and not url.endswith("/"), "uss_base_url is not a base URL")
    return url


def _next_version(client, body, id, extent, old):
    reference = {"id": id, "manager": client.name, "uss_base_url": _base_url(body), "ovn": secrets.token_hex(16)}
    reference |= {"version": old.reference["version"] + 1 if old else 1, **extent.times}
    return DssRecord(client.name, reference, extent, body["extents"])


def _subscription(client, body, id, extent, extents, implicit=False):
    flags = {FOR_INTENTS: implicit or bool(body.get(FOR_INTENTS)), FOR_CONSTRAINTS: bool(body.get(FOR_CONSTRAINTS))}
    require(any(flags.values()), "a subscription must notify for something")
    for flag, scope in ((FOR_INTENTS, COORDINATION), (FOR_CONSTRAINTS, CONSTRAINT_PROCESSING)):
        require(not body.get(flag) or scope in client.scopes, f"{flag} needs the scope {scope}", 403)
    reference = {"id": id, "version": secrets.token_hex(8), "notification_index": 0, "uss_base_url": _base_url(body)}
    return DssRecord(
        client.name, reference | flags | extent.times | {"implicit_subscription": implicit}, extent, extents
    )
