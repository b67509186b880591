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

    def __init__(self, browser, url, *, width=1000, height=640):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.urls, self.errors = [], []
        self.page.on("request", lambda request: self.urls.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.goto(url)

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
        self.page.mouse.click(*self.pixel(position))
