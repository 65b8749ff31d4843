"""Headless Chromium, as found on PATH, with a record of all that goes wrong in it."""

import os
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

_QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
_PATIENCE_MS = 180_000
_LOADED = "() => document.readyState === 'complete' || new Promise(done => addEventListener('load', () => done()))"


@contextmanager
def browser_page(**options):
    """Yields a page, and a list that fills with console errors and with requests that leave this machine."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    expect.set_options(timeout=_PATIENCE_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=_QUIET) as browser,
    ):
        page, faults = browser.new_page(viewport={"width": 1440, "height": 1000}, **options), []
        page.set_default_timeout(_PATIENCE_MS)
        page.on("console", lambda line: line.type == "error" and faults.append(f"{line.text} {line.location['url']}"))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", lambda request: _is_outside(request.url) and faults.append(f"request to {request.url}"))
        yield page, faults


def _is_outside(url):
    parts = urlsplit(url)
    return parts.scheme not in ("file", "data", "blob") and parts.hostname != "127.0.0.1"


def drawn_charts(frame):
    """Waits until every chart of a loaded page is drawn, and counts them."""
    frame.locator("html").evaluate(_LOADED)
    expect(frame.locator(".plot:not(:has(.main-svg))")).to_have_count(0)
    return frame.locator(".plot").count()
