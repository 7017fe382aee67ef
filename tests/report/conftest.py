"""A real browser for the page's tests."""

import pytest

from tests.report.chromium import Page, installed, start


@pytest.fixture(scope="session")
def browser():
    if not installed():
        pytest.skip("chromium and chromedriver are not on the PATH")
    with start() as driver:
        yield driver


@pytest.fixture
def page(browser):
    """A blank tab. Whatever a test shows in it, the console must stay free of errors."""
    page = Page(browser)
    yield page
    errors = page.errors()
    browser.get("about:blank")
    page.errors()
    assert errors == []
