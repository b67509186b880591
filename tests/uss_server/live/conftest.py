import pytest

from core.aircraft import MULTICOPTER
from tests.support.live import Scene


@pytest.fixture(params=[None, MULTICOPTER], ids=["ideal", "multicopter"])
def aircraft(request):
    return request.param


@pytest.fixture
def scene(aircraft):
    return Scene(aircraft)
