"""The docs build into a site, whose search finds the right page for the field's usual terms."""

import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.support.processes import ROOT

pytestmark = [pytest.mark.browser, pytest.mark.timeout(300)]
TERMS = {
    "cold start": "objectives",
    "hyperparameter": "objectives",
    "sequential": "objectives",
    "shard": "method",
    "stragglers": "method",
    "hedged": "faults",
    "availability": "faults",
    "diversity": "controls",
    "A/B": "controls",
    "GDPR": "serving",
    "real-time events": "serving",
    "bought together": "learning",
    "NDCG": "measuring",
    "interactions": "input",
    "retraining": "operating",
    "Kubernetes": "deployment",
    "Client.send_events": "python",
}


def test_the_usual_terms_find_their_pages(page, tmp_path):
    # The build is strict, so a link or an anchor that leads nowhere fails it.
    line = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert built.returncode == 0, built.stderr
    files, missed = partial(SimpleHTTPRequestHandler, directory=tmp_path), {}
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            page.goto(f"http://127.0.0.1:{server.server_port}/search.html?q=tutorial")
            links = page.locator("#mkdocs-search-results h3 a")
            expect(links.first).to_be_visible()
            for term, wanted in TERMS.items():
                page.evaluate("document.getElementById('mkdocs-search-results').replaceChildren()")
                page.locator("#mkdocs-search-query").fill(term)
                page.locator("#mkdocs-search-query").dispatch_event("keyup")
                expect(page.locator("#mkdocs-search-results > *").first).to_be_visible()
                first = [link.get_attribute("href") for link in links.all()[:3]]
                if not any(f"{wanted}.html" in link for link in first):
                    missed[term] = first
        finally:
            server.shutdown()
    assert not missed, str(missed)
