"""Headless Chromium for the map's tests. They skip without it, unless AIRLANE_REQUIRE_BROWSER=1."""

import os
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--enable-unsafe-swiftshader",
    "--disable-gpu",
]
MARKUP = "</script><!--<img src=x onerror=window.hacked=1>{{script}}"
FEW_FRAMES = """
    window.requestAnimationFrame = (draw) => setTimeout(() => draw(performance.now()), 60);
    window.cancelAnimationFrame = (id) => clearTimeout(id);
"""
"""With no GPU, 60 frames a second would take all the time that the tests have."""
DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 390, "height": 760, "has_touch": True, "is_mobile": True}
both_sizes = pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if os.environ.get("AIRLANE_REQUIRE_BROWSER") == "1" else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """A page that records what it requests and what goes wrong in it."""

    def __init__(self, browser, url, *, width=1000, height=640, timezone_id="UTC", **options):
        self.page = browser.new_page(viewport={"width": width, "height": height}, timezone_id=timezone_id, **options)
        self.has_touch = options.get("has_touch", False)
        self.urls, self.errors = [], []
        self.page.on("request", lambda request: self.urls.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.add_init_script(FEW_FRAMES)
        self.page.goto(url)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        """Checks that no script failed and no user's text became markup. A refused call is logged as an error too."""
        if not failure:
            assert [error for error in self.errors if not error.startswith("Failed to load resource")] == []
            assert not self.page.evaluate("() => window.hacked || document.querySelector('img')")
        self.page.close()

    def sign_in(self, token):
        self.page.fill("#token", token)
        self.page.press("#token", "Enter")
        self.ready()

    def find(self, id):
        self.page.fill("#find-id", id)
        self.page.press("#find-id", "Enter")

    def column(self, name):
        """The list's cells that are in view, from the top."""
        return self.page.locator(f"#list-rows .{name}[role=gridcell]").all_text_contents()

    def is_clear(self, position):
        """Whether a position is on the screen, under no card."""
        found = "([x, y]) => Boolean(document.elementFromPoint(x, y)?.closest('#map'))"
        return self.page.evaluate(found, self.pixel(position))

    def drag(self, start, end):
        """With a finger if the screen takes touch."""
        (x, y), (to_x, to_y) = self.pixel(start), self.pixel(end)
        if not self.has_touch:
            self.page.mouse.move(x, y)
            self.page.mouse.down()
            self.page.mouse.move(to_x, to_y, steps=2)
            self.page.mouse.up()
            return
        tools = self.page.context.new_cdp_session(self.page)
        for kind, share in (("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1), ("touchEnd", None)):
            points = [] if share is None else [{"x": x + share * (to_x - x), "y": y + share * (to_y - y)}]
            tools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def until(self, expression):
        """Playwright's own waiting evaluates text as code, which the page's security policy forbids."""
        for _ in range(600):
            if self.page.evaluate(f"() => Boolean({expression})"):
                return
            self.page.wait_for_timeout(50)
        raise AssertionError(f"never true: {expression}; errors: {self.errors}")

    def shows(self, selector, text):
        from playwright.sync_api import expect

        expect(self.page.locator(selector)).to_contain_text(text, timeout=30_000)

    def ready(self):
        self.until("window.airlane?.sky.matrix")

    def seek(self, time_s):
        self.page.locator("#slider").fill(str(int(time_s)))
        self.until(f"airlane.drawn.startsWith('{int(time_s)} ')")

    def pixel(self, position):
        """Where MapLibre puts a position on the screen."""
        point = self.page.evaluate("(at) => airlane.ground.map.project(at)", [position.lon, position.lat])
        return point["x"], point["y"]

    def click(self, position):
        (self.page.touchscreen.tap if self.has_touch else self.page.mouse.click)(*self.pixel(position))

    def click_zone(self, position):
        """Once it is drawn at that very spot: a zone can span tiles, and they load one by one."""
        self.until(f"airlane.ground.zonesAt({list(self.pixel(position))}).length")
        self.click(position)
