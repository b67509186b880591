import pytest

from tests.support.dss import stand_in_dss_thread
from tests.support.dss_records import DssRecords
from tests.support.f3548 import SharingUss, StandInPeer
from tests.support.uss import Clock
from uss_server.f3548 import giving_way, poller, reconciler


@pytest.fixture(scope="package")
def running_dss():
    with stand_in_dss_thread() as dss:
        yield dss


@pytest.fixture
def empty_dss(running_dss, monkeypatch):
    """Its `now` is a `Clock`, for the USSs to share."""
    for module, name in ((poller, "RETRY_S"), (reconciler, "RETRY_S"), (reconciler, "LOOK_EVERY_S")):
        monkeypatch.setattr(module, name, 0.05)
    monkeypatch.setattr(giving_way, "PAUSE_S", 0.02)
    DssRecords.__init__(running_dss, Clock())
    vars(running_dss).update(away=False, oauth_away=False, delay_s=0.0, lose_answers=0, calls=[], before_answer=None)
    return running_dss


@pytest.fixture
def uss(empty_dss, tmp_path):
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now) as uss:
        yield uss


@pytest.fixture
def acme(uss):
    return uss.stub(uss.token("acme"))


@pytest.fixture
def peer(empty_dss):
    with StandInPeer(empty_dss) as peer:
        yield peer
