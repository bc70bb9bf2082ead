"""The PostgreSQL output, against a real server."""

import random
import time

import pytest
import trustme

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from tests.support.daemon import Daemon
from tests.support.history import FLOW, TEMPLATE, heat, site
from tests.support.messages import COUNTED, template
from tests.support.postgres import PASSWORD
from tests.support.tools import cli, wait_for

slow = pytest.mark.slow
ODD = 'a"; DROP TABLE x; -- :rows $1 ü\\'


def down_for(daemon, words):
    return wait_for(lambda: words in (cause := daemon.output()["cause"] or "") and cause)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"url": "postgresql://me:hunter2@db/m"}, "may not hold a password"),
        ({"url": "postgresql://me:12/hunter2@db/m"}, "may not hold a password"),
        ({"url": "postgres://me@db/m?password=hunter2"}, "may not hold a password"),
        ({"url": "postgresql://db/m"}, "name the user"),
        ({"url": "postgresql://me@db/m?sslmode=prefer"}, "sslmode as one of"),
        ({"url": "postgresql://me@db/m", "format": "json"}, "only the format postgresql"),
        ({"url": "postgresql://me@db/m", "table": "x" * 64}, "1 to 63 octets"),
        ({"url": "postgresql://me@db/m", "start": "30d"}, "this needs a history"),
        ({"url": "mqtt://me@db"}, "may not hold a user"),
    ],
)
def test_a_mistake_is_named_without_the_password(tmp_path, keys, said):
    with pytest.raises(ConfigError, match=said) as refusal:
        load(Daemon(tmp_path / "d", [keys], {}).path)
    assert "hunter2" not in str(refusal.value)


def test_it_makes_its_table_and_names_and_values_stay_text(start, postgres):
    config = site(unit="'); --")
    config["meters"][0] |= {"name": ODD, "tags": {"tenant": "0471", "note": ODD}}
    daemon = start(postgres.output | {"table": ODD}, **config)
    daemon.send(TEMPLATE, heat(1, 42))
    daemon.wait_received(2)
    daemon.wait_delivered()
    energy, flow = postgres.rows(table='"' + ODD.replace('"', '""') + '"')
    assert list(energy) == ["time", "meter", "address", "reading", "value", "unit", "id", "tags"]
    assert [*energy.values()][1:6] == [ODD, "127.0.1.1", "energy", 4.2, "'); --"]
    assert (flow["id"], flow["tags"]) == (energy["id"], {"tenant": "0471", "note": ODD})
    assert daemon.problems() == "" and PASSWORD not in daemon.log_text()


@slow
def test_without_the_right_to_make_its_table_it_prints_what_an_administrator_must_run(
    start, postgres
):
    postgres.run("ALTER DATABASE meters OWNER TO admin")
    daemon = start(postgres.output | {"table_schema": "Billing"}, **site())
    daemon.send(TEMPLATE, heat(1, 42))
    postgres.run(down_for(daemon, "an administrator").partition("run: ")[2])
    daemon.wait_delivered()
    assert postgres.count('"Billing".readings') == 2
    postgres.run('ALTER TABLE "Billing".readings DROP tags')
    daemon.send(heat(2, 43))
    down_for(daemon, "choose another table")
    assert (daemon.output()["backlogRecords"], daemon.output()["skippedRecords"]) == (1, 0)


@slow
def test_a_value_that_is_refused_costs_only_its_row_and_a_table_that_refuses_all_costs_none(
    start, postgres
):
    daemon = start(postgres.output, **site())
    wait_for(lambda: daemon.output()["state"] == "connected")
    postgres.run("ALTER TABLE readings ADD CHECK (value < 100)")
    daemon.send(TEMPLATE, heat(1, 1, 5000, 3), heat(2, 5000, flow=200), heat(3, 4))
    daemon.wait_received(4)
    daemon.wait_delivered()
    assert sorted(each["value"] for each in postgres.rows()) == [0.1, 0.3, 0.4, 60, 60, 60, 60]
    assert daemon.output()["skippedRecords"] == 2 and "check constraint" in daemon.problems()
    postgres.run("ALTER TABLE readings ADD CONSTRAINT none CHECK (false) NOT VALID")
    daemon.send(heat(4, 5, 6, 7))
    failures = daemon.output()["failures"]
    wait_for(lambda: daemon.output()["failures"] > failures + 5)
    postgres.run("ALTER TABLE readings DROP CONSTRAINT none")
    daemon.wait_delivered()
    assert postgres.count() == 13


@slow
def test_each_record_has_one_row_through_kills_of_either_side(start, postgres):
    daemon, chance, sent = (
        start(postgres.output | {"reconnect_max": "200ms"}, **COUNTED),
        random.Random(1),
        0,
    )
    daemon.send(template())
    for victim in (daemon, postgres) * 3:
        daemon.send_numbers(sent, sent := sent + 10_000)
        wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
        time.sleep(chance.random() / 10)
        victim.kill()
        victim.start()
    daemon.wait_delivered()
    (found,) = postgres.rows("count(*), count(DISTINCT value) AS different", rest="")
    assert found == {"count": sent, "different": sent}


@slow
def test_a_certificate_is_verified_and_a_password_never_goes_out_in_the_open(
    start, postgres, tmp_path
):
    authority, own = trustme.CA(), postgres.folder / "server.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("db.example").private_key_and_cert_chain_pem.write_to_path(own)
    postgres.own(own)
    trusting = {"ca": str(tmp_path / "ca.pem")}
    daemon = start(postgres.output | {"url": f"{postgres.url}?sslmode=require"}, **site())
    daemon.send(TEMPLATE, heat(1, 42))
    down_for(daemon, "offers no TLS")
    postgres.kill()
    postgres.start("ssl=on", f"ssl_cert_file={own}", f"ssl_key_file={own}")
    down_for(daemon, "unable to get local issuer")
    daemon.config["outputs"][0]["tls"] = trusting
    daemon.reload()
    down_for(daemon, "mismatch")
    daemon.config["outputs"][0]["tls"] = trusting | {"server_name": "db.example"}
    daemon.reload()
    daemon.wait_delivered()
    assert postgres.count() == 2 and postgres.count("pg_stat_ssl WHERE ssl") == 1


@slow
def test_a_wrong_password_a_web_server_and_a_mute_peer_each_end_only_their_session(
    start, postgres, serve, tcp
):
    (wrong := postgres.folder / "wrong").write_text("x")
    mute = tcp()
    others = [f"postgresql://me@127.0.0.1:{each.port}/m" for each in (serve(), mute)]
    by_socket = f"postgresql://gateway@:{postgres.port}/meters?host={postgres.folder}"
    outputs = [postgres.output | {"password_file": str(wrong)}, *others, by_socket]
    daemon = start(
        *({"timeout": "1s"} | (o if isinstance(o, dict) else {"url": o}) for o in outputs), **site()
    )
    daemon.send(TEMPLATE, heat(1, 42))
    wait_for(lambda: all(daemon.output(n)["failures"] > 1 for n in range(3)))
    assert "password authentication failed" in daemon.output(0)["cause"]
    assert "has not answered for 1 s" in daemon.output(2)["cause"]
    assert postgres.count() == 2


@slow
def test_a_resend_removes_a_reading_that_a_record_no_longer_gives(start, postgres):
    daemon = start(postgres.output, **site())
    daemon.send(TEMPLATE, heat(1, 42))
    daemon.wait_stored(2)
    daemon.wait_delivered()
    daemon.config |= site(name="heat")
    daemon.write_config()
    assert cli("resend", "-c", daemon.path, "--output", "out0").returncode == 0
    assert [each["reading"] for each in postgres.rows()] == ["flow", "heat"]
    postgres.run("ALTER TABLE readings ADD CHECK (value < 100)")
    for status, keys, left in ((1, {"scale": 9}, ["flow"]), (0, {"failure": 42}, [])):
        daemon.config |= site(name="heat", **keys)
        daemon.config["profiles"]["heat"]["elements"][1] = FLOW | {"failure": [60] * (not left)}
        daemon.write_config()
        assert cli("resend", "-c", daemon.path, "--output", "out0").returncode == status
        assert [each["reading"] for each in postgres.rows()] == left
