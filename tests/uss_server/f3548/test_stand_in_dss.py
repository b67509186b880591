"""Other tests trust the stand-in DSS to refuse what the real one would."""

import time
import uuid

import aiohttp
import pytest
from implicitdict import ImplicitDict
from uas_standards.astm.f3548.v21 import api

from tests.support.dss import stand_in_dss
from tests.support.dss_geometry import time_json
from tests.support.dss_records import CONSTRAINT_MANAGEMENT, CONSTRAINT_PROCESSING, COORDINATION, MONITORING

INTENTS = "operational_intent_references"
BASE = {"uss_base_url": "http://127.0.0.1:1"}
NOW_S = time.time()


def volume(lng=0.002, lower_m=0, start_s=0, end_s=600):
    circle = {"center": {"lat": 60, "lng": lng}, "radius": {"value": 100, "units": "M"}}
    lower, upper = ({"value": lower_m + more_m, "reference": "W84", "units": "M"} for more_m in (0, 50))
    space = {"outline_circle": circle, "altitude_lower": lower, "altitude_upper": upper}
    return {"volume": space, "time_start": time_json(NOW_S + start_s), "time_end": time_json(NOW_S + end_s)}


def intent(state="Accepted", key=(), new_subscription=BASE, **where):
    return BASE | {"extents": [volume(**where)], "state": state, "key": key, "new_subscription": new_subscription}


@pytest.fixture
async def dss():
    async with stand_in_dss(now=lambda: NOW_S) as dss, aiohttp.ClientSession() as session:

        async def call(uss, method, path, body=None, scope=f"{COORDINATION} {CONSTRAINT_PROCESSING}", **claims):
            headers = dss.headers(uss, scope, **claims)
            async with session.request(method, f"{dss.url}/dss/v1/{path}", json=body, headers=headers) as response:
                return response.status, await response.json()

        dss.call = call
        yield dss


async def create(dss, uss, body, **options):
    return await dss.call(uss, "PUT", f"{INTENTS}/{uuid.uuid4()}", body, **options)


def path_of(answer):
    return "{}/{id}/{ovn}".format(INTENTS, **answer["operational_intent_reference"])


async def test_a_write_needs_the_ovn_of_all_that_it_meets_and_only_managers_see_ovns(dss):
    _, first = await create(dss, "a", intent())
    reference = ImplicitDict.parse(first, api.ChangeOperationalIntentReferenceResponse).operational_intent_reference
    status, conflict = await create(dss, "b", intent(lng=0.008))
    (missing,) = ImplicitDict.parse(conflict, api.AirspaceConflictResponse).missing_operational_intents
    assert (status, missing.id, "ovn" in missing) == (409, reference.id, False)
    for apart in ({"lng": -0.002}, {"lower_m": 51}, {"start_s": 601, "end_s": 700}):
        assert (await create(dss, "b", intent(**apart)))[0] == 201
    status, second = await create(dss, "b", intent(lng=0.008, key=[reference.ovn]))
    states = {one["subscription_id"]: one["notification_index"] for one in second["subscribers"][0]["subscriptions"]}
    assert (status, states[reference.subscription_id], len(states)) == (201, 2, 2)
    assert (await dss.call("b", "DELETE", path_of(first)))[0] == 403
    assert (await dss.call("a", "DELETE", path_of(first) + "0"))[0] == 409
    assert (await dss.call("a", "DELETE", path_of(first)))[0] == 200
    assert reference.subscription_id not in dss.subscriptions


async def test_constraints_bind_only_those_who_process_them(dss):
    body = BASE | {"extents": [volume()]}
    await dss.call("c", "PUT", f"constraint_references/{uuid.uuid4()}", body, CONSTRAINT_MANAGEMENT)
    status, conflict = await create(dss, "a", intent(new_subscription=BASE | {"notify_for_constraints": True}))
    assert (status, len(conflict["missing_constraints"])) == (409, 1)
    assert (await create(dss, "a", intent()))[0] == 201


async def test_states_times_and_tokens_are_checked(dss):
    for body in (intent("Activated"), intent(start_s=-60, end_s=-1), intent(start_s=700), {}):
        assert (await create(dss, "a", body))[0] == 400
    assert (await create(dss, "a", intent(), scope=CONSTRAINT_MANAGEMENT))[0] == 403
    assert (await create(dss, "a", intent(), audience="localhost"))[0] == 401
    _, answer = await create(dss, "a", intent())
    assert (await dss.call("a", "PUT", path_of(answer), intent("Activated", new_subscription=None)))[0] == 400
    assert (await dss.call("a", "PUT", path_of(answer), intent("Contingent")))[0] == 403
    _, answer = await dss.call("a", "PUT", path_of(answer), intent("Contingent"), MONITORING)
    assert (await dss.call("a", "PUT", path_of(answer), intent("Activated")))[0] == 400


async def test_a_subscription_must_cover_the_intents_that_depend_on_it(dss):
    id, body = str(uuid.uuid4()), BASE | {"extents": volume(), "notify_for_operational_intents": True}
    assert (await dss.call("a", "PUT", f"subscriptions/{id}", body | {"extents": volume(end_s=90_000)}))[0] == 400
    _, answer = await dss.call("a", "PUT", f"subscriptions/{id}", body)
    path = f"subscriptions/{id}/{ImplicitDict.parse(answer, api.PutSubscriptionResponse).subscription.version}"
    assert (await create(dss, "a", intent(end_s=601) | {"subscription_id": id}))[0] == 400
    assert (await create(dss, "a", intent() | {"subscription_id": id}))[0] == 201
    assert (await dss.call("a", "PUT", path, body | {"extents": volume(end_s=599)}))[0] == 400
    assert (await dss.call("a", "DELETE", path))[0] == 400


async def test_it_can_be_away_or_lose_the_answer_to_a_write_that_it_applied(dss):
    dss.away = True
    assert ((await create(dss, "a", intent()))[0], dss.intents) == (503, {})
    # aiohttp repeats a PUT whose connection was cut, and is then told that the intent exists.
    dss.away, dss.lose_answers = False, 1
    try:
        status, _ = await create(dss, "a", intent())
    except aiohttp.ClientError:
        status = 409
    assert (status, len(dss.intents), dss.lose_answers) == (409, 1, 0)
