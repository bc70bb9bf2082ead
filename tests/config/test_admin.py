"""What `check` says of `admin`. Nothing here listens."""

import codecs

import pytest
import yaml

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from tests.support.dtls import Authority
from tests.support.tools import cli

PLAIN, SECURE = "http://127.0.0.1", "https://127.0.0.1"
LOGIN = {"username": "anna", "password_file": "password"}
TLS = {"tls": {"cert": "gateway.pem"}}


@pytest.fixture
def read(tmp_path):
    Authority(tmp_path).tls()

    def read(admin, password=b"secret\n"):
        (tmp_path / "password").write_bytes(password)
        (tmp_path / "password").chmod(0o600)
        outputs = [{"name": "log", "url": "stdout:"}]
        config = {"listeners": [{"url": "udp://[::]"}], "outputs": outputs, "admin": admin}
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        return load(tmp_path / "config.yaml")

    return read


@pytest.mark.parametrize(
    ("admin", "words"),
    [
        ({"url": SECURE}, "admin.url: https:// needs tls, with cert and key"),
        ({"url": PLAIN} | TLS, "admin.tls: with this, the URL must start with https://"),
        ({"url": SECURE, "tls": {"key": "a"}}, "admin.tls.cert: this key is required"),
        ({"url": SECURE, "tls": {"cert": "a", "keys": "b"}}, "did you mean key?"),
        ({"url": SECURE, "tls": {"cert": "a", "revoked": "b"}}, "revoked needs ca too"),
        ({"url": PLAIN, "username": "anna"}, "admin.username: this needs password_file"),
        ({"url": PLAIN, "username": ""}, "admin.username: this needs password_file"),
        ({"url": PLAIN, "password_env": "A"}, "a password needs a username"),
        ({"url": PLAIN, "password_env": "A"} | LOGIN, "not both"),
        ({"url": PLAIN} | LOGIN | {"username": "a:b"}, "no colon"),
        ({"url": PLAIN, "username": "anna", "password": "secret"}, "use password_file"),
        ({"url": "http://anna:secret@127.0.0.1"}, "use username and password_file"),
    ],
)
def test_a_mistake_is_named_without_the_password(read, admin, words):
    with pytest.raises(ConfigError) as caught:
        read(admin)
    assert words in str(caught.value) and "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "admin",
    [
        {"url": PLAIN},
        {"url": "http://localhost"},
        {"url": "http://[::1]"} | LOGIN,
        {"url": "https://0.0.0.0"} | TLS | LOGIN,
        {"url": "https://[::]", "tls": {"cert": "gateway.pem", "ca": "ca.pem"}},
    ],
)
def test_loopback_or_a_login_over_tls_gets_no_warning(read, admin):
    config = read(admin)
    assert (config.warnings, config.settings.admin.url.port) == ([], 9739)


@pytest.mark.parametrize(
    ("admin", "end"),
    [
        (
            {"url": "http://[::]"},
            "password_file, and tls, with cert and key, and start the URL with https://",
        ),
        ({"url": "https://gateway.example"} | TLS, "or add username and password_file"),
        (
            {"url": "http://192.0.2.1"} | LOGIN,
            "readings; add tls, with cert and key, and start the URL with https://",
        ),
    ],
)
def test_a_server_that_is_open_to_the_network_is_told_what_it_lacks(read, admin, end):
    (warning,) = read(admin).warnings
    assert "admin.url: " in str(warning) and str(warning).endswith(end)


def test_check_prints_the_warning_and_passes(read):
    result = cli("check", "--config", read({"url": "http://0.0.0.0:9739"}).path)
    assert result.returncode == 0
    assert "admin.url: anyone who reaches this port can see the readings" in result.stderr


@pytest.mark.parametrize("start", [b"", codecs.BOM_UTF8])
@pytest.mark.parametrize("end", [b"", b"\n", b"\r\n", b"\r", b"\r\n\r\n"])
def test_a_password_file_may_be_saved_by_any_editor(read, start, end):
    config = read({"url": PLAIN} | LOGIN, start + "grün: €".encode() + end)
    assert (config.warnings, config.settings.admin.password()) == ([], "grün: €")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "the password is empty"),
        (codecs.BOM_UTF8 + b" \r\n", "the password is empty"),
        (b"anna\nsecret\n", "must be one line"),
        ("secret".encode("utf-16"), "not UTF-8"),
        ("secret-grün".encode("cp1252"), "not UTF-8"),
    ],
)
def test_a_password_file_that_is_of_no_use_gets_a_warning(read, content, words):
    (warning,) = map(str, read({"url": PLAIN} | LOGIN, content).warnings)
    assert "admin.password_file: " in warning and words in warning and "secret" not in warning


def test_files_that_are_absent_or_open_to_all_get_warnings(read, tmp_path):
    (absent,) = read({"url": SECURE, "tls": {"cert": "absent.pem"}}).warnings
    assert "admin.tls: this cannot be read" in str(absent)
    path = read({"url": SECURE} | TLS | LOGIN).path
    for name in ("gateway.pem", "password"):
        (tmp_path / name).chmod(0o644)
    key, password = map(str, load(path).warnings)
    assert key.endswith(f"chmod o= {tmp_path}/gateway.pem")
    assert password.endswith(f"chmod o= {tmp_path}/password")
