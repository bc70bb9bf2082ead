"""InfluxDB and VictoriaMetrics on loopback. Each keeps its data when it is started again."""

import contextlib
import json
import urllib.parse

from tests.support.http import fetch
from tests.support.tools import free_port, running, wait_for


class _Database:
    def __init__(self, folder):
        self.folder, self.port = folder / type(self).__name__, free_port()
        self.folder.mkdir()
        self.url = f"http://127.0.0.1:{self.port}"

    def _is_up(self):
        with contextlib.suppress(OSError):
            return fetch(f"{self.url}/ping") is not None
        return False

    @contextlib.contextmanager
    def running(self):
        with running(*self.command()):
            wait_for(self._is_up)
            yield self


class InfluxDb(_Database):
    def command(self):
        (path := self.folder / "influxdb.conf").write_text(
            f'reporting-enabled = false\nbind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{self.folder}/meta"\n[monitor]\nstore-enabled = false\n'
            f'[data]\ndir = "{self.folder}/data"\nwal-dir = "{self.folder}/wal"\n'
            f'[http]\nbind-address = "127.0.0.1:{self.port}"\n'
            f'access-log-path = "{self.folder}/requests"\n'
        )
        return "influxd", "-config", path

    def query(self, text):
        query = urllib.parse.urlencode({"db": "meters", "epoch": "ms", "q": text})
        return json.loads(fetch(f"{self.url}/query?{query}", {}))["results"][0]

    def create(self, more=""):
        self.query(f"CREATE DATABASE meters {more}")

    def temperatures(self):
        found = self.query("SELECT meter, temperature FROM readings").get("series", [])
        return sorted((meter, value) for each in found for _, meter, value in each["values"])


class VictoriaMetrics(_Database):
    def command(self):
        listen, path = f"-httpListenAddr=127.0.0.1:{self.port}", f"-storageDataPath={self.folder}"
        return "victoria-metrics", listen, path

    def create(self):
        pass

    def temperatures(self):
        fetch(f"{self.url}/internal/force_flush")
        text = fetch(f"{self.url}/api/v1/export", {"match[]": "readings_temperature"})
        found = map(json.loads, text.splitlines())
        return sorted(
            (each["metric"]["meter"], value) for each in found for value in each["values"]
        )
