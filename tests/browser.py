"""Pages in headless Chromium, with no network."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

_OFFLINE = ("--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic", "--disable-gpu")


@contextmanager
def opened(chromium, path, *, scripts=True):
    """Yield a page, and the list of all that it says on its console, throws, or asks for beyond files."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=_OFFLINE)
        page, said = browser.new_page(java_script_enabled=scripts, offline=True), []
        page.set_default_timeout(60_000)
        page.on("console", lambda message: said.append(message.text))
        page.on("pageerror", lambda error: said.append(str(error)))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or said.append(request.url))
        page.goto(path.as_uri())
        yield page, said
        browser.close()


def open_page(chromium, path):
    """Return the document as the browser built it, and all that it said."""
    with opened(chromium, path) as (page, said):
        return page.content(), said
