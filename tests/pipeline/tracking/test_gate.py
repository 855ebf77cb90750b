"""Who is let in, on real sockets. `test_mlflow_pages.py` has the gate in front of MLflow."""

import contextlib
import os
import socket
import threading
from pathlib import Path

import pytest
from starlette.responses import PlainTextResponse

from pipeline.tracking import peers
from pipeline.tracking.gate import Gate
from tests.pipeline.tracking.visitors import HANDSHAKE, NOBODY, ask, connect

pytestmark = pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="needs Linux")
TOKEN = "open-sesame"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
FRIEND = "https://portal.example.org"


@pytest.fixture(scope="module")
def port():
    listeners = [socket.create_server(("127.0.0.1", 0))]
    port = listeners[0].getsockname()[1]
    with contextlib.suppress(OSError):
        listeners.append(socket.create_server(("::1", port), family=socket.AF_INET6))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_SERVER_CORS_ALLOWED_ORIGINS", FRIEND)
        server = Gate(PlainTextResponse("inside"), TOKEN, "/hidden").web_server()
    thread = threading.Thread(target=server.run, args=(listeners,))
    thread.start()
    yield port
    server.should_exit = True
    thread.join()


@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "::ffff:127.0.0.1"])
@pytest.mark.parametrize("headers", [{}, HANDSHAKE], ids=["plain", "websocket"])
def test_only_the_owner_needs_no_token(port, host, headers):
    assert ask(port, "/", headers, host=host).text == "inside"
    assert ask(port, "/", headers, host=host, user=NOBODY).status == 401
    assert ask(port, "/", headers | BEARER, host=host, user=NOBODY).text == "inside"


@pytest.mark.parametrize("wrong", ["", "open", TOKEN + "s", "%C3%A9"])
def test_a_wrong_token_is_refused(port, wrong):
    headers = {"Authorization": f"Bearer {wrong}", "Cookie": f"airsweep-{port}={wrong}"}
    refused = ask(port, f"/?token={wrong}", headers, user=NOBODY)
    assert refused.status == 401 and TOKEN not in f"{refused.headers}{refused.text}"


def test_the_link_gives_a_cookie_only_to_who_needs_one(port):
    for token in (TOKEN, "of-an-earlier-start"):
        ours = ask(port, f"/?token={token}")
        assert (ours.status, ours.headers["Set-Cookie"]) == (303, None)
    theirs = ask(port, f"/?token={TOKEN}", user=NOBODY)
    cookie, *attributes = theirs.headers["Set-Cookie"].split("; ")
    assert theirs.headers["Location"] == "./" and "HttpOnly" in attributes
    assert ask(port, "/", {"Cookie": cookie}, user=NOBODY).text == "inside"


def test_without_the_kernels_tables_the_owner_needs_the_token_too(port, tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "_TABLES", tmp_path)
    refused = ask(port)
    assert refused.status == 401 and "MLFLOW_TRACKING_TOKEN" in refused.text
    assert ask(port, "/", BEARER).text == "inside"


def test_a_forwarded_address_does_not_say_who_asks(port):
    with connect(port) as owners:
        headers = {"X-Forwarded-For": "{}:{}".format(*owners.getsockname())}
        assert ask(port, "/", headers, user=NOBODY).status == 401


def test_a_closed_socket_is_nobodys():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = listener.getsockname()
        with connect(server[1]) as client:
            ends = client.getsockname(), server
            assert peers.user_of(*ends) == os.geteuid()
        assert peers.user_of(*ends) is None


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://localhost:7000", "Host": "localhost:7000"}, 200),  # through a tunnel
        ({"Origin": FRIEND}, 200),
        ({"Origin": "http://localhost:7000"}, 403),
        ({"Origin": "https://example.org"} | BEARER, 403),
        ({"Origin": "https://example.org"} | HANDSHAKE, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
    ],
)
def test_other_sites_may_only_link_to_it(port, headers, status):
    assert ask(port, "/", headers).status == status


@pytest.mark.parametrize("path", ["/hidden", "/hidden/config", "/%68idden/config"])
def test_the_hidden_routes_are_served_to_nobody(port, path):
    assert ask(port, path, BEARER).status == 404
