import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture(scope="session")
def browser(lacking):
    path = shutil.which("chromium") or lacking("Chromium is not installed")
    # No name resolves, so nothing can leave this machine even if a page tried.
    rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[rules])


@pytest.fixture
def page(browser):
    """Fails its test on a request to another host, or on an error other than `page.expected`."""
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.expected, errors, requests = "nothing", [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert [error for error in errors if page.expected not in error] == []
    assert all(
        url.removeprefix("blob:").startswith(("http://127.0.0.1:", "data:")) for url in requests
    )
