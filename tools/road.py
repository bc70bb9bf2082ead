"""List the functions that one datagram passes on its way to a TCP collector.

Run it as `python tools/road.py [CHECKOUT]`. It starts the daemon in this process, lets a meter
settle down, and then records what the event loop's thread calls for the meter's next datagram.
"""

import socket
import sys
import tempfile
import threading
import time
from pathlib import Path
from signal import SIGTERM, raise_signal
from types import FrameType

CHECKOUT = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1]).resolve()
PACKAGE = CHECKOUT / "mediator"
TEMPLATE = bytes.fromhex("040f 00 020c 8001 8001 0004 00007ed9")
CONFIGURATION = """
state_dir: {folder}
log: {{level: error}}
listeners: [{{url: "udp://127.0.0.1:{port}"}}]
outputs: [{{name: collector, url: "tcp://127.0.0.1:{collector}"}}]
"""

road: dict[tuple[Path, str], None] = {}
is_recording = threading.Event()


def record(frame: FrameType, event: str, _: object) -> None:
    """Comprehensions and lambdas are left out, as they are parts of another function."""
    if event != "call" or not is_recording.is_set():
        return
    path = Path(frame.f_code.co_filename)
    if path.is_relative_to(PACKAGE) and not frame.f_code.co_name.startswith("<"):
        road[path.relative_to(PACKAGE), frame.f_code.co_qualname] = None


def play_meter(port: int, collector: socket.socket) -> None:
    try:
        with collector.accept()[0], socket.socket(type=socket.SOCK_DGRAM) as meter:
            meter.connect(("127.0.0.1", port))
            meter.send(TEMPLATE)
            for number in range(1, 7):
                time.sleep(0.5)
                if number == 6:
                    is_recording.set()
                meter.send(bytes.fromhex(f"0809 {number:02x} 8006 {number:08x}"))
            time.sleep(0.2)
            is_recording.clear()
    finally:
        raise_signal(SIGTERM)


def main() -> None:
    sys.path.insert(0, str(CHECKOUT))
    from mediator import cli  # noqa: PLC0415  # from the checkout that was named

    with (
        socket.create_server(("127.0.0.1", 0)) as collector,
        tempfile.TemporaryDirectory() as folder,
    ):
        collector.settimeout(30)
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        path = Path(folder, "mediator.yaml")
        text = CONFIGURATION.format(folder=folder, port=port, collector=collector.getsockname()[1])
        path.write_text(text)
        threading.Thread(target=play_meter, args=(port, collector), daemon=True).start()
        sys.setprofile(record)
        cli.main(["run", "--config", str(path)])
        sys.setprofile(None)
    for file, name in road:
        print(f"{file!s:36} {name}")
    print(f"{len(road)} functions in {len({file for file, _ in road})} files")


if __name__ == "__main__":
    main()
