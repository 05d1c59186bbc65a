"""Chromium from the PATH, driven by Playwright, with none of its own traffic."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE = 120_000  # Milliseconds.
expect.set_options(timeout=PATIENCE)
_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def find_chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


needs_chromium = pytest.mark.skipif(
    not find_chromium() and not os.environ.get("CI"), reason="the console's tests need chromium on the PATH"
)


@contextmanager
def chromium():
    assert find_chromium(), "in CI the console's tests are not skipped: install chromium"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def watched_tab(window, url):
    """A tab that must see no error and no dialog, and send no key in a URL and no request outside `url`."""
    tab = window.new_page()
    tab.set_default_timeout(PATIENCE)
    tab.errors, tab.urls = [], []
    tab.on("console", lambda message: message.type in ("error", "warning") and tab.errors.append(message.text))
    tab.on("pageerror", lambda error: tab.errors.append(str(error)))
    tab.on("dialog", lambda dialog: (tab.errors.append(dialog.message), dialog.dismiss()))
    tab.on("request", lambda request: tab.urls.append(request.url))
    yield tab
    tab.close()
    assert not tab.errors
    assert all(each.startswith(f"{url}/") and "the-" not in each for each in tab.urls)


def enter(page, server, key="the-writer", place=""):
    page.goto(f"{server.url}/#/{place}")
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
