"""The real daemon in a process of its own, and meters that send to it."""

import contextlib
import json
import os
import signal
import socket
import subprocess

import yaml

from tests.support.messages import bulk
from tests.support.tools import COMMAND, free_port, wait_for


def as_output(number, output):
    """From a collector, a URL or a mapping."""
    output = dict(output) if isinstance(output, dict) else {"url": output}
    output["url"] = getattr(output["url"], "url", output["url"])
    return {"name": f"out{number}", "reconnect": "100ms"} | output


class Daemon:
    def __init__(self, folder, outputs, config):
        folder.mkdir()
        self.folder, self.path, self.port = folder, folder / "config.yaml", free_port()
        self.prefix = config.pop("prefix", [])
        self.command = config.pop("command", COMMAND)
        self.environment = config.pop("environment", {})
        listener = {"url": f"udp://[::]:{self.port}"} | config.pop("listener", {})
        self.config = {
            "state_dir": str(folder / "state"),
            "listeners": [listener],
            "outputs": [as_output(*each) for each in enumerate(outputs)],
        } | config
        self.process, self._sockets = None, {}
        self.write_config()

    @property
    def state_dir(self):
        return self.folder / self.config["state_dir"]

    def write_config(self):
        self.path.write_text(yaml.safe_dump(self.config))

    def launch(self):
        self.write_config()
        with open(self.folder / "log", "ab") as log, open(self.folder / "stdout", "ab") as out:
            arguments = "run", "--config", self.path, "--log-format", "json"
            command = [*self.prefix, *self.command, *arguments]
            self.process = subprocess.Popen(
                command, stdout=out, stderr=log, env=os.environ | self.environment
            )

    def start(self):
        before = len(self.log("ready"))
        self.launch()
        wait_for(lambda: len(self.log("ready")) > before or not self.is_running, 150)
        assert self.is_running, self.log_text()
        return self

    @property
    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log_text()

    def kill(self):
        if self.is_running:
            self.process.kill()
            self.process.wait()

    def reload(self, write=True):
        before = self.status()["reloads"]
        if write:
            self.write_config()
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.status()["reloads"] > before)

    def log_text(self):
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / "log").read_text()
        return ""

    def log(self, event=""):
        lines = self.log_text().split("\n")[:-1]
        parsed = [
            json.loads(line) if line.startswith("{") else {"event": "", "raw": line}
            for line in lines
        ]
        return [line for line in parsed if event in line["event"]]

    def ask(self, command):
        folder = os.open(self.state_dir, os.O_PATH)
        with socket.socket(socket.AF_UNIX) as sock:
            try:
                sock.connect(f"/proc/self/fd/{folder}/control.sock")
            finally:
                os.close(folder)
            sock.sendall(json.dumps({"command": command}).encode() + b"\n")
            return [json.loads(line) for line in sock.makefile()]

    def answers(self):
        with contextlib.suppress(FileNotFoundError, ConnectionRefusedError):
            return self.ask("status")
        return None

    def status(self):
        """Every look at the daemon also checks that each message is accounted for."""
        (status,) = self.ask("status")
        counts = status["messages"]
        parts = [counts[key] for key in ("forwarded", "template", "held", "duplicate")]
        assert counts["received"] == sum(parts) + sum(counts["dropped"].values())
        return status

    def problems(self):
        status = self.status()
        assert (status["status"] == "ok") == (not status["problems"])
        return "\n".join(status["problems"])

    def output(self, index=0):
        return self.status()["outputs"][index]

    def wait_received(self, count):
        wait_for(lambda: self.status()["messages"]["received"] >= count)
        return self.status()["messages"]

    def wait_stored(self, count):
        """Until so many messages have been received, and the store has all that came of them."""
        self.wait_received(count)
        wait_for(lambda: not self.status()["journal"]["unwrittenBytes"])

    def wait_delivered(self):
        wait_for(lambda: not any(each["backlogRecords"] for each in self.status()["outputs"]))

    def send(self, *datagrams, meter=1, port=1):
        """Meter n is 127.0.1.n. `port` only tells its source ports apart."""
        if (meter, port) not in self._sockets:
            self._sockets[meter, port] = socket.socket(type=socket.SOCK_DGRAM)
            self._sockets[meter, port].bind((f"127.0.1.{meter}", 0))
        for datagram in datagrams:
            self._sockets[meter, port].sendto(datagram, ("127.0.0.1", self.port))

    def send_numbers(self, first, end, meter=1):
        """COUNT records in messages of 50, never more than the smallest socket buffer holds."""
        received = self.status()["messages"]["received"]
        for start in range(first, end, 5000):
            messages = [bulk(n) for n in range(start, min(start + 5000, end), 50)]
            self.send(*messages, meter=meter)
            self.wait_received(received := received + len(messages))
