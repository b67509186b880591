"""A stand-in for an ASTM F3548 DSS, in memory and on loopback, written from the standard's OpenAPI file.

As a process: `python -m tests.support.dss [--port N]` prints one line of JSON, and serves until its input closes or it
is terminated.
"""

import argparse
import asyncio
import json
import socket
import sys
import threading
import time
from contextlib import asynccontextmanager, contextmanager

import jwt
from aiohttp import web

from tests.support.dss_geometry import Refusal, require
from tests.support.dss_oauth import StandInAuthority
from tests.support.dss_records import (
    ARBITRATION,
    CONSTRAINT_MANAGEMENT,
    CONSTRAINT_PROCESSING,
    COORDINATION,
    MONITORING,
    DssClient,
    DssRecords,
)

HOST = "127.0.0.1"
_INTENT_SCOPES = {COORDINATION, MONITORING}
_CONSTRAINT_SCOPES = {CONSTRAINT_MANAGEMENT, CONSTRAINT_PROCESSING}
_SUBSCRIPTION_SCOPES = {COORDINATION, CONSTRAINT_PROCESSING}
_ROUTES = (
    ("POST", "operational_intent_references/query", DssRecords.query_intents, _INTENT_SCOPES, 200),
    ("GET", "operational_intent_references/{id}", DssRecords.get_intent, _INTENT_SCOPES, 200),
    ("PUT", "operational_intent_references/{id}", DssRecords.put_intent, _INTENT_SCOPES, 201),
    ("PUT", "operational_intent_references/{id}/{ovn}", DssRecords.put_intent, _INTENT_SCOPES, 200),
    ("DELETE", "operational_intent_references/{id}/{ovn}", DssRecords.delete_intent, _INTENT_SCOPES, 200),
    ("POST", "constraint_references/query", DssRecords.query_constraints, _CONSTRAINT_SCOPES, 200),
    ("GET", "constraint_references/{id}", DssRecords.get_constraint, _CONSTRAINT_SCOPES, 200),
    ("PUT", "constraint_references/{id}", DssRecords.put_constraint, {CONSTRAINT_MANAGEMENT}, 201),
    ("PUT", "constraint_references/{id}/{ovn}", DssRecords.put_constraint, {CONSTRAINT_MANAGEMENT}, 200),
    ("DELETE", "constraint_references/{id}/{ovn}", DssRecords.delete_constraint, {CONSTRAINT_MANAGEMENT}, 200),
    ("POST", "subscriptions/query", DssRecords.query_subscriptions, _SUBSCRIPTION_SCOPES, 200),
    ("GET", "subscriptions/{id}", DssRecords.get_subscription, _SUBSCRIPTION_SCOPES, 200),
    ("PUT", "subscriptions/{id}", DssRecords.put_subscription, _SUBSCRIPTION_SCOPES, 200),
    ("PUT", "subscriptions/{id}/{version}", DssRecords.put_subscription, _SUBSCRIPTION_SCOPES, 200),
    ("DELETE", "subscriptions/{id}/{version}", DssRecords.delete_subscription, _SUBSCRIPTION_SCOPES, 200),
    ("GET", "uss_availability/{uss}", DssRecords.get_availability, {ARBITRATION, *_INTENT_SCOPES}, 200),
    ("PUT", "uss_availability/{uss}", DssRecords.put_availability, {ARBITRATION}, 200),
    ("POST", "reports", DssRecords.add_report, {ARBITRATION, *_INTENT_SCOPES, *_CONSTRAINT_SCOPES}, 201),
)


class StandInDss(DssRecords, StandInAuthority):
    def __init__(self, now):
        DssRecords.__init__(self, now)
        StandInAuthority.__init__(self)
        self.away = False
        """Every call gets 503."""
        self.delay_s = 0.0
        """Before a call is applied, which it is even if the caller has gone."""
        self.lose_answers = 0
        """So many of the next writes are applied, and then their connections are cut."""
        self.calls = []
        """Of (subject, method, path, status)."""
        self.before_answer = None
        """Is called with each entry of `calls`, once the call is applied."""

    def application(self):
        app = web.Application(client_max_size=16 * 2**20)
        app.add_routes(self.oauth_routes())
        for method, path, *rest in _ROUTES:
            app.router.add_route(method, f"/dss/v1/{path}", self._handler(*rest))
        return app

    def _handler(self, apply, scopes, success):
        async def handle(request):
            content, subject = await request.read(), ""
            try:
                require(not self.away, "the DSS is away", 503)
                client = self._client(request)
                subject = client.name
                require(scopes.intersection(client.scopes), f"one of the scopes {sorted(scopes)} is required", 403)
                await asyncio.sleep(self.delay_s)
                status, answer = success, apply(self, client, json.loads(content or "{}"), **request.match_info)
            except Refusal as refusal:
                status, answer = refusal.status, refusal.body
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                status, answer = 400, {"message": f"malformed request: {error!r}"}
            self.calls.append((subject, request.method, request.path, status))
            if self.before_answer:
                self.before_answer(*self.calls[-1])
            if self.lose_answers and status == success and request.method in ("PUT", "DELETE"):
                self.lose_answers -= 1
                if request.transport:
                    request.transport.abort()
            return web.json_response(answer, status=status)

        return handle

    def _client(self, request):
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        require(scheme == "Bearer", "a bearer token is required", 401)
        try:
            claims = jwt.decode(token, self.public_key, ["RS256"], {"require": ["exp", "sub"]}, audience=HOST)
        except jwt.PyJWTError as error:
            raise Refusal(401, f"invalid token: {error}") from None
        return DssClient(claims["sub"], claims.get("scope", "").split())


@asynccontextmanager
async def stand_in_dss(*, port=0, now=time.time):
    """`now` decides what is in the past. Tokens go by the real clock."""
    dss = StandInDss(now)
    runner = web.AppRunner(dss.application(), access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        listener = socket.create_server((HOST, port))
        dss.url = f"http://{HOST}:{listener.getsockname()[1]}"
        await web.SockSite(runner, listener).start()
        yield dss
    finally:
        await runner.cleanup()


@contextmanager
def stand_in_dss_thread(**options):
    """On an event loop of its own, for a test that blocks."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    serving = stand_in_dss(**options)
    try:
        dss = asyncio.run_coroutine_threadsafe(serving.__aenter__(), loop).result()
        try:
            yield dss
        finally:
            asyncio.run_coroutine_threadsafe(serving.__aexit__(None, None, None), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=0)
    with stand_in_dss_thread(port=parser.parse_args().port) as dss:
        names = "url", "token_url", "jwks_url", "client_secret"
        print(json.dumps({name: getattr(dss, name) for name in names}), flush=True)
        sys.stdin.read()
