"""A PostgreSQL of the test's own, on loopback. It is asked through its own client."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.tools import free_port, output_of, wait_for

PASSWORD = "s3cret: pass@word"


class Postgres:
    def __enter__(self):
        if not shutil.which("initdb"):
            pytest.skip("the program initdb is not installed")
        # The server refuses to run as root, and no other user can reach pytest's folders.
        self._user = {"user": "postgres", "cwd": "/"} if os.geteuid() == 0 else {}
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="postgres-")), free_port()
        self.own(self.folder)
        self.url = f"postgresql://gateway@127.0.0.1:{self.port}/meters"
        options = "-U", "admin", "--auth-host=scram-sha-256", "--auth-local=trust", "-E", "UTF8"
        output_of("initdb", "--no-sync", "--locale=C", *options, self.folder / "data", **self._user)
        (self.folder / "password").write_text(PASSWORD + "\n")
        self.output = {"url": self.url, "password_file": str(self.folder / "password")}
        self.start()
        self.run(f"CREATE ROLE gateway LOGIN PASSWORD '{PASSWORD}'", "postgres")
        self.run("CREATE DATABASE meters OWNER gateway", "postgres")
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def own(self, path):
        if self._user:
            shutil.chown(path, "postgres")
        path.chmod(0o700)

    def start(self, *settings):
        place = "-D", self.folder / "data", "-h", "127.0.0.1", "-p", self.port, "-k", self.folder
        more = [f"--{each}" for each in ("shared_buffers=16MB", "fsync=off", *settings)]
        command = map(str, ("postgres", *place, *more))
        self._process = subprocess.Popen([*command], stderr=subprocess.DEVNULL, **self._user)
        ready = ["pg_isready", "-q", "-h", str(self.folder), "-p", str(self.port)]
        wait_for(lambda: subprocess.run(ready, check=False).returncode == 0)

    def kill(self):
        """It ends at once, and the next start recovers as after a crash."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def run(self, sql, database="meters"):
        place = "-h", self.folder, "-p", self.port, "-U", "admin", "-d", database
        environment = os.environ | {"PGCLIENTENCODING": "UTF8"}
        return output_of("psql", "-XAt", *place, "-c", sql, env=environment)

    def rows(self, columns="*", table="readings", rest="ORDER BY time, id, reading"):
        query = f"SELECT json_agg(r) FROM (SELECT {columns} FROM {table} {rest}) AS r"
        return json.loads(self.run(query).strip() or "[]")

    def count(self, table="readings"):
        return int(self.run(f"SELECT count(*) FROM {table}"))
