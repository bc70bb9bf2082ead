"""Mosquitto, and its own subscriber."""

import contextlib
import getpass
import json
import subprocess

from tests.support.tools import free_port, is_listening, output_of, running, wait_for


class Broker:
    def __init__(self, folder, more="", port=None):
        self.folder, self.port = folder, port or free_port()
        (folder / "mosquitto.conf").write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\npersistence true\nmax_queued_messages 0\n"
            f"persistence_location {folder}/\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._subscribe = [
            "mosquitto_sub",
            "-h",
            "127.0.0.1",
            "-p",
            self.port,
            "-i",
            "test",
            "-c",
            "-q",
            1,
            "-t",
            "#",
        ]

    @contextlib.contextmanager
    def running(self):
        with running("mosquitto", "-c", self.folder / "mosquitto.conf") as process:
            wait_for(lambda: is_listening(self.port))
            yield process

    def subscribe(self):
        """The session lasts, so the broker keeps what comes until it is collected."""
        output_of(*self._subscribe, "-E")

    def collect(self, is_enough):
        messages = []
        with running(
            *self._subscribe, "-F", "%t\t%q\t%p", "-W", 60, stdout=subprocess.PIPE, text=True
        ) as process:
            for line in process.stdout:
                topic, quality, payload = line.split("\t")
                assert quality == "1"
                messages.append((topic, json.loads(payload)))
                if is_enough(messages):
                    return messages
        raise AssertionError(f"only {len(messages)} messages came")

    def numbers(self, last):
        """Of COUNT records, up to this one."""

        def number(message):
            return int(message[1]["fields"].get("32473/1", "-1"), 16)

        return list(map(number, self.collect(lambda messages: number(messages[-1]) == last)))
