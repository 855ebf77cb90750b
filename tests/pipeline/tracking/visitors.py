"""Asking a test's own server as its owner or as another user, and reading MLflow's table."""

import http.client
import os
import socket

import pytest

NOBODY = 65534
HANDSHAKE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}
# A row is drawn in two parts, one of which stays while the other scrolls.
_READ_TABLE = """() => {
    const text = (cell) => (cell.querySelector("a") ?? cell).textContent.trim();
    const titles = {}, rows = {};
    for (const cell of document.querySelectorAll(".ag-header-cell"))
        titles[cell.getAttribute("col-id")] = text(cell);
    for (const cell of document.querySelectorAll(".ag-row .ag-cell"))
        (rows[cell.parentElement.getAttribute("row-index")] ??= {})[
            titles[cell.getAttribute("col-id")]] = text(cell);
    return Object.values(rows);
}"""


def connect(port, host="127.0.0.1", user=None):
    """Linux counts a socket as the user's who made it."""
    if user and os.geteuid():
        pytest.skip("only root can act as another user")
    if ":" in host:
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("needs IPv6 on loopback")
    ours = os.geteuid()
    os.seteuid(user or ours)
    try:
        client = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    finally:
        os.seteuid(ours)
    client.connect((host, port))
    return client


def ask(port, path="/", headers=None, **who):
    """The response, with its body as `text`."""
    connection = http.client.HTTPConnection("localhost", port)
    with connect(port, **who) as connection.sock:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
    return response


def visit(page, link):
    address = "/".join(link.split("/")[:3])
    page.context.route(lambda url: not url.startswith(f"{address}/"), lambda route: route.abort())
    page.goto(link)


def table(page, *columns):
    """The texts in these columns by the run's name, once MLflow has drawn them."""
    page.locator(".ag-row a").first.wait_for()
    for column in columns:
        page.locator(".ag-header-cell").get_by_text(column, exact=True).wait_for()
    rows = page.evaluate(_READ_TABLE)
    return {row["Run Name"]: tuple(row[column] for column in columns) for row in rows}


def open_figure(page):
    """From the runs to the sweep's figure, which is among a run's files and 40 pixels wide."""
    with page.expect_popup() as opened:
        page.get_by_role("link", name="accuracy", exact=True).click()
    tab = opened.value
    tab.set_default_timeout(60_000)
    tab.get_by_text("metrics.parquet").wait_for()
    tab.wait_for_function("() => [...document.images].some(image => image.naturalWidth === 40)")
    tab.close()
