"""A real Chromium. Every test that visits a page also checks the console and the network."""

import os

import pytest

from support import browser


@pytest.fixture(scope="module")
def chromium():
    if browser.find_chromium() is None:
        stop = pytest.fail if os.environ.get("PLFE_REQUIRE_BROWSER") else pytest.skip
        stop("Chromium is not installed; install it, or set PLFE_CHROMIUM to its path")
    with browser.chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def demo():
    with browser.dashboard() as server:
        yield server


@pytest.fixture
def visit(chromium):
    pages = []

    def open_page(url, **options):
        pages.append(browser.Page(chromium, url, **options))
        return pages[-1]

    yield open_page
    for page in pages:
        page.tab.close()
        assert page.faults == []
