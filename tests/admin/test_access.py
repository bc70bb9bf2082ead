"""The admin server's TLS and login, in the real daemon."""

import base64
import contextlib
import gzip
import http.client
import json
import os
import socket
import ssl
import unicodedata
import urllib.error
import urllib.parse

import pytest
import yaml

from mediator.admin.access import Login
from mediator.admin.connections import MOST_CONNECTIONS
from tests.admin.test_loop import WATCH
from tests.support.browser import chromium
from tests.support.dtls import Authority, serial_of
from tests.support.http import fetch
from tests.support.messages import CELLAR, TELOSB, telosb
from tests.support.tools import ROOT, cli, free_port, is_listening, running, wait_for, without

PASSWORD = "grün: 5 €"
REFUSED = "the admin server has refused a login"


def basic(password=PASSWORD, username="anna"):
    return "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()


RIGHT = basic()


class Site:
    """The files and the settings of a server with TLS and a login, and a client for it."""

    def __init__(self, folder):
        self.port, self.authority = free_port(), Authority(folder)
        self.password_file = folder / "password"
        self.password_file.write_text(f"\ufeff{PASSWORD}\r\n", "utf-8")
        self.password_file.chmod(0o600)
        self.admin = {
            "url": f"https://127.0.0.1:{self.port}",
            "tls": {"cert": str(self.renew())},
            "username": "anna",
            "password_file": str(self.password_file),
        }

    def renew(self):
        return self.authority.issue("gateway", "127.0.0.1")

    def connect(self, cert=None):
        context = ssl.create_default_context(cafile=self.authority.path)
        if cert:
            context.load_cert_chain(cert)
        return http.client.HTTPSConnection("127.0.0.1", self.port, timeout=30, context=context)

    def plain(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)

    def serial(self):
        with contextlib.closing(self.connect()) as client:
            client.connect()
            return int(client.sock.getpeercert()["serialNumber"], 16)


def ask(client, path="/api/status", login=RIGHT, method="GET", headers=()):
    client.request(
        method, path, headers=dict(headers) | ({"Authorization": login} if login else {})
    )
    response = client.getresponse()
    response.body = response.read()
    return response


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(
    "header",
    [RIGHT, RIGHT.replace("Basic", "bASIC  "), basic(unicodedata.normalize("NFD", PASSWORD))],
)
def test_the_right_login_passes_however_it_is_spelt(header):
    assert Login("anna", PASSWORD).objection(header) is None


def test_the_example_of_rfc_7617_passes():
    assert Login("test", "123£").objection("Basic dGVzdDoxMjPCow==") is None


@pytest.mark.parametrize(
    "header", [basic(""), basic(PASSWORD[:-1]), basic(PASSWORD + " "), basic(username="Anna")]
)
def test_a_login_that_is_nearly_right_is_wrong(header):
    assert Login("anna", PASSWORD).objection(header) == "the username or the password is wrong"


@pytest.mark.parametrize(
    "header",
    [
        "",
        "Basic",
        "Basic !",
        "Basic YQ",
        "Basic ä\udcff",
        "Basic /w==",
        f"{RIGHT} x",
        f"Bearer {RIGHT[6:]}",
    ],
)
def test_a_malformed_header_is_named_as_such(header):
    assert "is not a Basic login" in Login("anna", PASSWORD).objection(header)


def test_every_route_needs_the_login_and_wrong_ones_are_logged_once(start, collector, site):
    daemon = start(collector, meters=[CELLAR], history={}, admin=site.admin)
    daemon.send(TELOSB, telosb(1, 23.5))
    collector.wait(1)
    client = site.connect()
    routes = "/", "/status.js", "/metrics", "/api/status", "/api/meters", "/api/readings"
    routes += ("/api/meter?key=127.0.1.1",)
    for route in (*routes, "/absent", "/healthz/", "/healthz/../metrics"):
        answer = ask(client, route, None)
        assert (answer.status, json.loads(answer.body)) == (401, {"error": "this needs a login"})
    assert answer.headers["WWW-Authenticate"] == 'Basic realm="tinyipfix-mediator", charset="UTF-8"'
    assert ask(client, "/metrics", None, "HEAD").status == 401
    assert not daemon.log(REFUSED)

    for wrong in (basic("guessed"), basic(username="guessed"), "Basic \xff", "Bearer guessed"):
        assert {ask(client, route, wrong).status for route in (*routes, "/healthz")} == {401}
    assert ask(site.connect(), login="Basic " + "guessed" * 2000).status == 400
    assert {ask(client, route).status for route in routes} == {200}
    packed = ask(client, "/api/readings", headers={"Accept-Encoding": "gzip"})
    assert b"23.5" in gzip.decompress(packed.body)
    assert daemon.problems() == ""
    daemon.stop()
    (line,) = daemon.log(REFUSED)
    assert (line["address"], line["cause"]) == (
        "127.0.0.1",
        "the username or the password is wrong",
    )
    for secret in (
        "guessed",
        basic("guessed")[6:],
        RIGHT[6:],
        json.dumps(PASSWORD)[1:-1],
        PASSWORD,
    ):
        assert secret not in daemon.log_text()


def test_health_without_a_login_has_its_status_but_no_problems(start, tcp, site):
    del site.admin["password_file"]
    admin, environment = site.admin | {"password_env": "WORD"}, {"WORD": PASSWORD}
    daemon = start(tcp(listening=False), admin=admin, environment=environment)
    daemon.send(TELOSB, telosb(1, 23.5))
    wait_for(daemon.problems)
    client = site.connect()
    assert "out0 is down" in json.loads(ask(client, "/healthz").body)["problems"][0]
    answer = ask(client, "/healthz", None)
    assert (answer.status, json.loads(answer.body)) == (200, {"status": "degraded"})
    daemon.config["listeners"] = [{"url": f"serial://{daemon.folder}/unplugged"}]
    daemon.reload()
    answer = ask(client, "/healthz", None)
    assert (answer.status, json.loads(answer.body)) == (503, {"status": "failing"})
    assert ask(client, "/healthz", None, "HEAD").status == 503


def test_a_reload_turns_tls_and_the_login_on_renews_them_and_turns_them_off(start, collector, site):
    before = {"url": f"http://127.0.0.1:{site.port}"}
    daemon = start(collector, admin=before)
    plain = site.plain()
    assert ask(plain, login=None).status == 200

    daemon.config["admin"] = site.admin
    daemon.reload()
    with pytest.raises(OSError):
        ask(plain)
    client = site.connect()
    assert (ask(client, login=None).status, ask(client).status) == (401, 200)

    site.password_file.write_text("new")
    renewed = int(serial_of(site.renew()), 16)
    assert site.serial() != renewed
    daemon.reload()
    assert (ask(client).status, ask(client, login=basic("new")).status) == (401, 200)
    assert site.serial() == renewed

    daemon.config["admin"] = before
    daemon.reload()
    assert ask(site.plain(), login=None).status == 200
    urls = [line["url"] for line in daemon.log("status page and metrics")]
    assert urls == [before["url"], site.admin["url"], before["url"]]


@pytest.mark.slow
def test_a_refused_reload_leaves_the_port_the_password_and_the_certificate(start, collector, site):
    daemon = start(collector, admin=site.admin)
    serial, other = site.serial(), free_port()

    def is_refused(words):
        daemon.reload()
        assert words in daemon.problems()
        assert (site.serial(), is_listening(other)) == (serial, False)
        return [ask(site.connect(), login=each).status for each in (RIGHT, basic("new"))] == [
            200,
            401,
        ]

    site.password_file.write_text("\n")
    cert = site.renew()
    assert is_refused("the password is empty")
    site.password_file.write_text("new")
    cert.write_text(cert.read_text()[:100])
    assert is_refused("the admin server cannot read its password or certificate")
    site.renew()
    with socket.create_server(("127.0.0.1", 0)) as rival:
        taken = f"://127.0.0.1:{rival.getsockname()[1]}"
        daemon.config["admin"] = site.admin | {"url": f"https{taken}"}
        assert is_refused("the admin server cannot listen")
        daemon.config["listeners"].append({"url": f"tcp{taken}"})
        for admin in (site.admin, {"url": f"http://127.0.0.1:{other}"}):
            daemon.config["admin"] = admin
            assert is_refused("cannot listen on tcp")


@pytest.mark.slow
def test_without_its_password_the_daemon_does_not_start(start, collector, site):
    site.password_file.unlink()
    daemon = start(collector, admin=site.admin, wait=False)
    result = cli("run", "--config", daemon.path)
    assert result.returncode == 1 and not list(daemon.state_dir.glob("*.sqlite3"))
    assert "the file that password_file names: No such file" in result.stderr.splitlines()[-1]


@pytest.mark.slow
def test_client_certificates_are_demanded_and_can_be_revoked(start, collector, site, tmp_path):
    clients, revoked = Authority(tmp_path, "clients"), tmp_path / "revoked"
    anna, bert = clients.issue("anna"), clients.issue("bert")
    tls = site.admin["tls"] | {"ca": str(clients.path)}
    daemon = start(collector, admin={"url": site.admin["url"], "tls": tls})
    for cert in (None, site.authority.issue("stranger")):
        with pytest.raises(OSError):
            ask(site.connect(cert), "/healthz", None)
    assert ask(site.connect(anna), login=None).status == 200

    revoked.write_text(serial_of(anna))
    tls["revoked"] = str(revoked)
    daemon.reload()
    indirect = clients.child("below").issue("carl")
    connections = [site.connect(each) for each in (anna, indirect, bert)]
    assert [ask(each, login=None).status for each in connections] == [403, 403, 200]
    assert "is in tls.revoked" in wait_for(lambda: daemon.log(REFUSED))[0]["cause"]
    revoked.write_text(serial_of(bert))
    daemon.reload()
    assert [ask(each, login=None).status for each in connections] == [200, 403, 403]

    tls["ca"] = str(site.authority.path)
    daemon.reload()
    for client in (connections[0], site.connect(anna)):
        with pytest.raises(OSError):
            ask(client, login=None)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [(), ("uvloop",)], ids=["uvloop", "asyncio"])
def test_failed_and_silent_handshakes_cost_one_line_and_bounded_room(
    start, collector, site, tmp_path, hidden
):
    def descriptors():
        return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))

    daemon = start(collector, admin=site.admin, environment=without(tmp_path, *hidden))
    known = site.connect()
    assert ask(known).status == 200
    before, distrusting = descriptors(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for _ in range(10):
        with pytest.raises((OSError, http.client.HTTPException)):
            ask(site.plain())
        with pytest.raises(ssl.SSLCertVerificationError):
            ask(http.client.HTTPSConnection("127.0.0.1", site.port, context=distrusting))
    silent = [
        socket.create_connection(("127.0.0.1", site.port), 10) for _ in range(MOST_CONNECTIONS + 20)
    ]
    assert [each.recv(1) for each in silent[:20]] == [b""] * 20
    with contextlib.closing(site.connect()) as newcomer:
        assert (ask(known).status, ask(newcomer).status) == (200, 200)
    for each in silent:
        each.close()
    wait_for(lambda: descriptors() <= before, 15)
    assert daemon.problems() == ""
    with socket.create_connection(("127.0.0.1", site.port)):
        daemon.stop()
    (line,) = (
        each for each in daemon.log() if "admin" in each["event"] or each["level"] == "error"
    )
    assert line["event"] == "a TLS handshake with the admin server has failed"
    assert "HTTP_REQUEST" in line["cause"] and RIGHT[6:] not in daemon.log_text()


@pytest.mark.slow
def test_no_password_or_certificate_is_read_on_the_loop(start, collector, site, tmp_path):
    log = tmp_path / "opened"
    (tmp_path / "sitecustomize.py").write_text(WATCH.format(log=str(log)))
    daemon = start(collector, environment={"PYTHONPATH": f"{tmp_path}:{ROOT}"})
    daemon.status()
    assert log.read_text()
    log.write_text("")
    (tmp_path / "revoked").write_text("01\n")
    site.admin["tls"] |= {"ca": str(site.authority.path), "revoked": str(tmp_path / "revoked")}
    daemon.config["admin"] = site.admin
    for _ in range(2):
        site.renew()
        daemon.reload()
        client = site.connect(site.authority.issue("anna"))
        for route in ("/", "/metrics", "/api/status"):
            assert ask(client, route, headers={"Accept-Encoding": "gzip"}).status == 200
        assert (ask(client, login="Basic x").status, ask(client, "/healthz", None).status) == (
            401,
            200,
        )
        with pytest.raises(OSError):
            ask(site.connect())
    assert log.read_text() == ""


@pytest.mark.slow
@pytest.mark.needs("prometheus")
def test_prometheus_scrapes_over_https_with_basic_auth(start, collector, site, tmp_path):
    start(collector, admin=site.admin).send(TELOSB, telosb(1, 23.5))
    jobs = [
        {
            "job_name": name,
            "scheme": "https",
            "tls_config": {"ca_file": str(site.authority.path)},
            "basic_auth": {"username": "anna", "password": password},
            "static_configs": [{"targets": [f"127.0.0.1:{site.port}"]}],
        }
        for name, password in (("right", PASSWORD), ("wrong", "guessed"))
    ]
    config, address = tmp_path / "prometheus.yaml", f"127.0.0.1:{free_port()}"
    config.write_text(yaml.safe_dump({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}))

    def query(name):
        with contextlib.suppress(urllib.error.URLError):
            found = json.loads(fetch(f"http://{address}/api/v1/query", {"query": name}))
            return {each["metric"]["job"]: each["value"][1] for each in found["data"]["result"]}
        return None

    flags = f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/tsdb"
    with running("prometheus", *flags, f"--web.listen-address={address}"):
        wait_for(lambda: query("up") == {"right": "1", "wrong": "0"})
        assert query("tinyipfix_messages_received_total") == {"right": "2"}


@pytest.mark.slow
@pytest.mark.needs("chromium", "chromedriver")
def test_after_a_login_the_page_fetches_its_data(start, collector, site, tmp_path):
    start(collector, meters=[CELLAR], admin=site.admin).send(TELOSB, telosb(1, 23.5))
    collector.wait(1)
    with chromium(tmp_path, "ignore-certificate-errors") as browser:
        # A headless browser shows no dialogue. It keeps a login from a URL just as one from there.
        login = f"anna:{urllib.parse.quote(PASSWORD)}@"
        browser.get(f"https://{login}127.0.0.1:{site.port}/metrics")
        browser.get(site.admin["url"])
        wait_for(lambda: "23.5" in browser.execute_script("return document.body.innerText"))
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    is_packed = {
        each["name"].removeprefix(site.admin["url"]): each["encodedBodySize"]
        < each["decodedBodySize"]
        for each in loaded
    }
    assert is_packed["/status.js"] and is_packed["/api/status"]
