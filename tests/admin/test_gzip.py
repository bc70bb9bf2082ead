"""The server packs whatever its routes answer, so most of these tests bring routes of their own."""

import asyncio
import gzip
import http.client
import json
import random
import threading
import zlib
from types import SimpleNamespace

import pytest
from aiohttp import web

from mediator.admin import compression
from mediator.admin.access import Access
from mediator.admin.downloads import Downloads
from mediator.admin.server import AdminServer
from mediator.trouble.process import report
from tests.support.messages import CELLAR, TELOSB, telosb
from tests.support.tools import ROOT, free_port, output_of

TEXT = random.Random(1).randbytes(100_000).hex().encode()


async def stream(request):
    async def chunks(asked):
        yield TEXT[:10]
        yield TEXT[10:]
        if "fail" in asked:
            raise OSError("the store has failed")

    return await Downloads().serve(request, lambda asked: ("text/csv", chunks(asked)))


async def whole(request):
    return web.Response(body=TEXT[: int(request.query["size"])])


async def begun(request):
    await (response := web.StreamResponse()).prepare(request)
    return response


@pytest.fixture
async def port():
    routes = [
        web.get("/whole", whole),
        web.get("/stream", stream),
        web.head("/begun", begun),
    ]
    server = AdminServer(SimpleNamespace(routes=lambda: routes), "127.0.0.1", 0, Access(), report)
    await server.start()
    yield server.port
    await server.stop()


def ask(port, *requests, accept="gzip"):
    """Make the requests on one connection, and return the last answer's headers and body."""
    client = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    for request in requests:
        client.putrequest(*request.split(), skip_accept_encoding=True)
        if accept is not None:
            client.putheader("Accept-Encoding", accept)
        client.endheaders()
        response = client.getresponse()
        body = response.read()
    client.close()
    return response.headers, body


async def get(port, path, **options):
    return await asyncio.to_thread(ask, port, f"GET {path}", **options)


@pytest.mark.parametrize(
    "accept",
    [
        "gzip",
        "GZip",
        "x-gzip",
        "*",
        "deflate, gzip, br, zstd",
        "br;q=1.0, gzip ; q=0.001",
        "gzip, *;q=0",
        "identity;q=0.5,,gzip",
    ],
)
async def test_whole_and_streamed_answers_are_packed_for_those_who_ask(port, accept):
    for path in ("/whole?size=200000", "/stream"):
        headers, body = await get(port, path, accept=accept)
        assert (headers["Content-Encoding"], headers["Vary"]) == ("gzip", "Accept-Encoding")
        assert gzip.decompress(body) == TEXT


@pytest.mark.parametrize(
    "accept",
    [
        None,
        "",
        "identity",
        "deflate, br",
        "gzip;q=0",
        "gzip; Q=0.000, *",
        "*;q=0",
        "gzip;q=0.5, identity",
        "gzip;q=nan",
        "notgzip",
    ],
)
async def test_others_get_them_plain(port, accept):
    for path in ("/whole?size=200000", "/stream"):
        headers, body = await get(port, path, accept=accept)
        assert (headers["Content-Encoding"], headers["Vary"]) == (None, "Accept-Encoding")
        assert body == TEXT


async def test_a_trivial_answer_stays_plain(port):
    headers, body = await get(port, "/whole?size=100")
    assert (headers["Content-Encoding"], body) == (None, TEXT[:100])


async def test_the_page_is_packed_once_and_a_large_answer_off_the_loop(port, monkeypatch):
    threads, compress = [], zlib.compress

    def watched(*arguments, **options):
        threads.append(threading.current_thread())
        return compress(*arguments, **options)

    monkeypatch.setattr(compression.zlib, "compress", watched)
    headers, body = await get(port, "/status.js")
    assert gzip.decompress(body) == (ROOT / "mediator/admin/page/status.js").read_bytes()
    assert (headers["Content-Type"], threads) == ("text/javascript; charset=utf-8", [])
    await get(port, "/whole?size=200000")
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


async def test_a_connection_serves_on_after_a_stream_and_after_head(port):
    requests = "GET /stream", "HEAD /begun", "HEAD /", "HEAD /whole?size=999", "GET /whole?size=9"
    assert (await asyncio.to_thread(ask, port, *requests))[1] == TEXT[:9]


async def test_an_aborted_stream_lacks_the_end_of_both_its_chunks_and_its_gzip(port):
    with pytest.raises(http.client.IncompleteRead) as caught:
        await get(port, "/stream?fail=1")
    unpacker = zlib.decompressobj(31)
    part = unpacker.decompress(caught.value.partial)
    assert part and TEXT.startswith(part) and not unpacker.eof


@pytest.mark.needs("curl")
def test_curl_unpacks_the_daemons_metrics_json_and_readings(start, collector, tmp_path):
    url = f"http://127.0.0.1:{free_port()}"
    daemon = start(collector, meters=[CELLAR], history={}, admin={"url": url})
    daemon.send(TELOSB, telosb(1, 23.5))
    collector.wait(1)

    def curl(route):
        options = "--silent", "--fail", "--noproxy", "*", "--compressed"
        text = output_of("curl", *options, "--dump-header", tmp_path / "head", url + route)
        assert "Content-Encoding: gzip" in (tmp_path / "head").read_text()
        return text

    assert "\ntinyipfix_messages_received_total 2.0\n" in curl("/metrics")
    assert json.loads(curl("/api/meters"))["meters"][0]["meter"] == "cellar"
    assert "23.5" in curl("/api/readings")
