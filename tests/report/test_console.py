"""The steward's console of a real node, in a real browser."""

import http.client
import re
from urllib.parse import urlencode, urlsplit

import pytest

from tests.agents import until
from tests.node.nodes import nodes_in

pytestmark = pytest.mark.slow
MARKUP = "</dd><img src=x><b>bold</b>"


@pytest.fixture
def nodes(tmp_path_factory):
    """Only braga approves."""
    with nodes_in(folder := tmp_path_factory.mktemp("study")) as nodes:
        (folder / "steward.toml").write_text("format = 2\nmin_rows = 11")
        nodes.start("porto")
        nodes.start("faro")
        nodes.start("braga", "--policy", folder / "steward.toml", "--console", 0, "--quiet")
        for name in nodes.names:  # Each node has its own view of who is up.
            with nodes.connect(name) as study:
                assert list(study.sites()) == nodes.names
        nodes.address = until(lambda: re.search(r"console: (\S+)", nodes.said("braga")))[1]
        yield nodes


def press(page, word, note=""):
    page.driver.find_element("css selector", ".request textarea").send_keys(note)
    page.driver.find_element("css selector", f"button[value={word}]").click()
    return page.until(lambda: page.text("#outcome"))


def test_a_steward_declines_and_approves(page, nodes):
    crafted = {"formula": "y ~ a", "subset": f"b == '{MARKUP}'"}
    assert nodes.fit("porto", **crafted, wait=0).status == "pending"
    page.open(nodes.address)
    assert page.text(".request h2").startswith("porto asks")
    answers = dict(zip(page.texts(".answers dt"), page.texts(".answers dd"), strict=True))
    assert list(answers) == ["What for", "Columns", "Why it waits", "What it could reveal"]
    assert (
        answers["What for"]
        == f"A linear regression: how “y” depends on “a”. Only the rows where “b == '{MARKUP}'”."
    )
    assert page.texts("b, img") == []
    assert page.table("members")["faro"]["state"] == "up"
    assert page.table("policy")["min_rows"]["here"] == "11"
    assert press(page, "decline", "Not <b>so</b>,\nsorry.").startswith("You declined porto's request")
    refused = nodes.fit("porto", **crafted)
    assert (refused.status, "Not <b>so</b>, sorry." in refused.message) == ("refused", True)

    assert nodes.fit("faro", formula="y ~ I(a^2)", wait=0).status == "pending"
    page.open(nodes.address)
    assert press(page, "approve").startswith("You approved faro's request")
    assert page.text("h1") == "Nothing waits for you."
    answered = nodes.fit("faro", formula="y ~ I(a^2)")
    page.open(nodes.address)
    newest = page.texts("#log tbody tr:first-child td")
    assert (newest[1], newest[3], newest[5]) == ("faro", "answered (converged)", answered.request.id)
    assert "no line was altered" in page.text("#log .note")
    assert page.texts("b, img") == []


def test_only_its_own_page_with_its_token_can_read_or_decide(nodes):
    address, options = urlsplit(nodes.address), {"formula": "y ~ I(a^3)", "wait": 0}

    def send(path, form=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", address.port, timeout=30)
        headers["Content-Type"] = "application/x-www-form-urlencoded"
        connection.request("POST" if form else "GET", path, form and urlencode(form), headers)
        with connection.getresponse() as response:
            return response.status, response.read().decode(), response.headers

    assert nodes.fit("porto", **options).status == "pending"
    home, decide = f"/?{address.query}", f"/decide?{address.query}"
    status, text, headers = send(home)
    assert (status, "frame-ancestors 'none'" in headers["Content-Security-Policy"]) == (200, True)
    form = {"id": re.search(r'name="id" value="(\w+)"', text)[1], "decision": "approve"}
    for path in ("/", "/?token=", "/?token=%C3%A9%FF", home[:-1], "/other"):
        status, text, _ = send(path)
        assert (status, "porto" in text) == (403, False)
    assert send(home, Host=f"rebound.example:{address.port}")[0] == 403
    assert send("/decide", form)[0] == 403
    assert send(decide, form, Host="rebound.example", Origin="http://rebound.example")[0] == 403
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert send(decide, form, Origin=origin)[0] == 403
    assert send(f"{decide}&{urlencode(form)}")[0] == 405
    assert send(decide, form | {"decision": "yes"})[0] == 400
    assert send(decide, form | {"id": "0" * 16})[0] == 303
    assert "Nothing was decided" in send(home)[1]
    assert nodes.fit("porto", **options).status == "pending"
    assert send(decide, form, Origin=f"http://{address.netloc}")[0] == 303
    assert nodes.fit("porto", **options | {"wait": 30}).status == "converged"
