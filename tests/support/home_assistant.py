"""A real Home Assistant with only its MQTT integration and its API. `make home-assistant` installs it."""

import contextlib
import json
import re

from tests.support.http import fetch
from tests.support.tools import free_port, running, wait_for

_TOKEN = "only-for-this-test"


class HomeAssistant:
    def __init__(self, folder, broker_port):
        self.folder, port = folder / "hass", free_port()
        self.url, self._headers = f"http://127.0.0.1:{port}", {}
        (self.folder / ".storage").mkdir(parents=True)
        (self.folder / "configuration.yaml").write_text(
            f"http: {{server_host: 127.0.0.1, server_port: {port}}}\napi:\n"
            "logger: {default: warning, logs: {homeassistant.core: debug}}\n"
        )
        broker = {"broker": "127.0.0.1", "port": broker_port}
        entry = {"entry_id": "1", "version": 1, "domain": "mqtt", "title": "mqtt", "source": "user"}
        self._store("core.config_entries", entries=[entry | {"data": broker}])
        user = {"id": "1", "name": "test", "group_ids": ["system-admin"], "is_owner": False}
        token = {
            "id": "1",
            "user_id": "1",
            "client_id": None,
            "token": _TOKEN,
            "jwt_key": _TOKEN * 4,
        }
        times = {"created_at": "2024-01-01T00:00:00+00:00", "access_token_expiration": 3600}
        self._store(
            "auth",
            users=[user | {"is_active": True, "system_generated": True}],
            groups=[],
            credentials=[],
            refresh_tokens=[token | times],
        )

    def _store(self, key, **data):
        (self.folder / ".storage" / key).write_text(
            json.dumps({"version": 1, "key": key, "data": data})
        )

    def _is_up(self):
        with contextlib.suppress(OSError):
            form = {"grant_type": "refresh_token", "refresh_token": _TOKEN}
            token = json.loads(fetch(f"{self.url}/auth/token", form))["access_token"]
            self._headers = {"Authorization": f"Bearer {token}"}
            return (
                json.loads(fetch(f"{self.url}/api/config", None, self._headers))["state"]
                == "RUNNING"
            )
        return False

    @contextlib.contextmanager
    def running(self):
        with running("hass", "--config", self.folder, "--skip-pip"):
            wait_for(self._is_up, 240)
            yield self

    def sensors(self):
        """Each one's state and attributes, by the name that people see."""
        states = json.loads(fetch(f"{self.url}/api/states", None, self._headers))
        return {
            each["attributes"].get("friendly_name"): each["attributes"] | {"state": each["state"]}
            for each in states
            if each["entity_id"].startswith(("sensor.", "binary_sensor."))
        }

    def state(self, name):
        return self.sensors().get(name, {}).get("state")

    def past(self, entity):
        """Return every number that an entity has had, in order."""
        log = (self.folder / "home-assistant.log").read_text()
        return list(map(float, re.findall(rf"new_state=<state {re.escape(entity)}=([\d.]+);", log)))

    def complaints(self):
        lines = (self.folder / "home-assistant.log").read_text().splitlines()
        lines = [line for line in lines if " DEBUG " not in line]
        return [line for line in lines if "tinyipfix_" in line or "components.sensor]" in line]
