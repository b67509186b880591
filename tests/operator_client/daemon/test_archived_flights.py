"""The daemon beside a USS that has archived some of its flights."""

import asyncio
import shutil
from contextlib import suppress

import pytest

from core.formats.flights import Status, read_flights
from operator_client import Client
from operator_client.daemon.config import load_config
from operator_client.daemon.service import run_daemon
from tests.support.archives import archive
from tests.support.operator import START_S, STREET, trip, write_orders
from tests.support.uss import Uss
from tests.support.uss_process import wait_for

IDS = ("dropped", "kept")


@pytest.fixture
def uss(tmp_path):
    (tmp_path / "orders").mkdir()
    write_orders(tmp_path / "orders" / "today.jsonl", [trip(id, start_s=START_S + 600) for id in IDS])
    with Uss(STREET, tmp_path) as server:
        yield server


def config(folder, address, token):
    (folder / "agent.toml").write_text(f'server = "{address}"\ntoken = "{token}"\n')
    return load_config(folder / "agent.toml")


def cancel_and_archive(uss, token):
    with Client(uss.address, token) as client:
        client.cancel("dropped")
    archive(uss.url)


def plans(folder):
    return [record for path in sorted((folder / "state" / "flights").iterdir()) for record in read_flights(path)]


@pytest.mark.parametrize(("keeps_state", "status"), [(True, Status.ENDED), (False, Status.CANCELLED)])
async def test_a_flight_that_was_archived_meanwhile_is_not_to_be_flown(uss, tmp_path, keeps_state, status):
    settings = config(tmp_path, uss.address, uss.token("acme"))
    await run_daemon(settings, once=True)
    cancel_and_archive(uss, uss.token("acme"))
    if not keeps_state:
        shutil.rmtree(tmp_path / "state")
    await run_daemon(settings, once=True)
    dropped, kept = plans(tmp_path)
    assert (dropped.status, dropped.sorties, kept.status) == (status, (), Status.APPROVED)
    assert "cancelled, and moved to the USS's archive 1" in dropped.reason


async def test_a_running_daemon_learns_what_was_archived_during_an_outage(uss, tmp_path):
    def statuses():
        return [record.status for record in plans(tmp_path)]

    daemon = asyncio.create_task(run_daemon(config(tmp_path, uss.address, uss.token("acme"))))
    try:
        await asyncio.sleep(0)
        await asyncio.to_thread(wait_for, lambda: len(statuses()) == 2, "both flights")
        uss.stop()
        with Uss(STREET, tmp_path) as replica:
            cancel_and_archive(replica, uss.token("acme"))
        uss.start()
        await asyncio.to_thread(wait_for, lambda: statuses() == [Status.ENDED, Status.APPROVED], "the news")
    finally:
        daemon.cancel()
        with suppress(asyncio.CancelledError):
            await daemon
