"""Area bookings on the live map."""

from operator_client import Client
from tests.support.areas import survey
from tests.support.browser import DESKTOP, MARKUP, Tab
from tests.support.uss import ANY_PORT, START_S, Uss
from tests.support.uss_calls import city
from tests.support.web import post


def test_areas_come_and_go_on_the_page_of_those_who_may_see_them(browser, tmp_path):
    with Uss(city(), tmp_path, web=ANY_PORT) as uss, Client(uss.address, uss.token("acme")) as acme:
        acme.book_area(survey(city(), MARKUP, start_s=START_S))
        assert post(uss, "areas", uss.token("rival")).body["areas"] == []
        assert post(uss, "changes", uss.token("rival")).body["areas"] == []
        with Tab(browser, uss.server.web_url, **DESKTOP) as tab:
            tab.sign_in(uss.authority())
            tab.until("airlane.traffic.areas.size === 1")
            tab.find(MARKUP)
            tab.shows("#details", "Booked area")
            tab.shows("#details", MARKUP)
            assert not tab.page.locator("#reopen").count()
            acme.book_area(survey(city(), "second", (100, 100), start_s=START_S))
            acme.end_area(MARKUP)
            tab.until("[...airlane.traffic.areas.values()].map((x) => x.state).join() === 'ended,accepted'")
