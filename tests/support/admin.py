"""A daemon with an admin server, and its answers."""

import json
import urllib.error
import urllib.request

from tests.support.http import OPENER
from tests.support.tools import free_port


def with_admin(start, *outputs, **config):
    url = f"http://127.0.0.1:{free_port()}"
    daemon = start(*outputs, admin={"url": url}, **config)
    daemon.url = url
    return daemon


def get(daemon, path, method="GET"):
    try:
        with OPENER.open(urllib.request.Request(daemon.url + path, method=method)) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def answer(daemon, path):
    status, text = get(daemon, path)
    assert status == 200, text
    return json.loads(text)


def names(daemon, query):
    return [meter["meter"] for meter in answer(daemon, f"/api/meters?{query}")["meters"]]
