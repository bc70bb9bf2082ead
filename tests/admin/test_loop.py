"""A disk that hangs must not stop the event loop by way of the admin server."""

import urllib.error

import pytest

from tests.support.http import fetch
from tests.support.messages import CELLAR, TELOSB, data, telosb, template
from tests.support.tools import ROOT, free_port

WATCH = """
import os, sys, threading

log = os.open({log!r}, os.O_WRONLY | os.O_CREAT | os.O_APPEND)

def note(event, arguments):
    is_on_loop = threading.current_thread() is threading.main_thread()
    if event in ("open", "os.listdir", "os.scandir") and is_on_loop:
        os.write(log, f"{{arguments[0]}}\\n".encode())

sys.addaudithook(note)
"""


@pytest.mark.slow
def test_neither_its_start_nor_a_request_reads_a_file_on_the_loop(start, collector, tmp_path):
    log, url = tmp_path / "opened", f"http://127.0.0.1:{free_port()}"
    (tmp_path / "sitecustomize.py").write_text(WATCH.format(log=str(log)))
    daemon = start(collector, meters=[CELLAR], environment={"PYTHONPATH": f"{tmp_path}:{ROOT}"})
    daemon.send(TELOSB, telosb(1, 23.5))
    daemon.send(template(), data(1), meter=2)
    collector.wait(2)
    assert log.read_text()
    log.write_text("")
    daemon.config["admin"] = {"url": url, "per_meter_metrics": True, "reading_metrics": True}
    daemon.reload()
    files = [path.name for path in (ROOT / "mediator/admin/page").glob("*.*s")]
    views = "healthz", "metrics", "api/status", "api/meters", "api/meter?key=127.0.1.1"
    views += "api/tags", "api/meters?q=k%C3%BCche", "api/meters.csv?bom=true&local_time=true"
    for route in ("", *files, *views):
        assert fetch(f"{url}/{route}")
    for route in ("absent", "api/meters?limit=x"):
        with pytest.raises(urllib.error.HTTPError):
            fetch(f"{url}/{route}")
    assert log.read_text() == ""
