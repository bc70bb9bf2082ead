"""6LoWPAN, undone by tshark.

tshark's memory grows with every frame, so each batch of frames gets a process of its own. What
the next one has to know goes along: the fragments that still wait, and the contexts.
"""

import subprocess
from collections.abc import Iterator, Mapping, Sequence

from mediator.captures import pcap
from mediator.captures.fragments import LIFETIME
from mediator.captures.packets import Packet, segment
from mediator.captures.radio import WITHOUT_FCS, RadioFrame
from mediator.captures.tally import Remark, Tally

_COMMAND = """tshark -n -r - -T fields -d udp.port==1-65535,data -d tcp.port==1-65535,data
    --disable-protocol lwm --disable-protocol zbee_nwk --disable-protocol zbee_nwk_gp
    -o udp.check_checksum:TRUE -o ipv6.defragment:TRUE -o tcp.desegment_tcp_streams:FALSE"""
_FIELDS = """frame.protocols wpan.security wpan.src16 wpan.src64 wpan.dst16 wpan.dst64
    6lowpan.frag.tag 6lowpan.fragment 6lowpan.iphc.sac 6lowpan.iphc.dac 6lowpan.nhc.udp.checksum
    ipv6.src ipv6.dst ipv6.hlim ipv6.fraghdr.ident ipv6.fragment
    icmpv6.opt.6co.flag.cid icmpv6.opt.6co.context_prefix icmpv6.opt.6co.context_length
    udp.srcport udp.dstport udp.length udp.checksum.status udp.payload
    tcp.srcport tcp.dstport tcp.seq_raw tcp.flags tcp.payload"""
_MOST_WAITING = 1000
_LARGEST_FRAME = 2047

_NO_TSHARK = (
    "left out: radio frames are read by tshark, which is not installed (apt install tshark)"
)
_ENCRYPTED = Remark(
    "left out: radio frames that are encrypted; enter the key in Wireshark's preferences for "
    "IEEE 802.15.4, or capture on the gateway's lowpan or tun interface",
    fails=True,
)
_INCOMPLETE = Remark("left out: 6LoWPAN fragments of a datagram that is not all there", fails=True)
_DAMAGED = Remark("left out: datagrams that are cut short or fail their UDP checksum", fails=True)
_FOREIGN = Remark("left out: radio frames that hold no 6LoWPAN that tshark can read")
_NO_PREFIX = Remark(
    "the radio leaves out the sender's prefix, so its address starts with zeros here; "
    "give the prefix as in --context fd00::/64"
)
_WRONG_PREFIX = Remark(
    "read in spite of a wrong UDP checksum: --context has the wrong prefix, or they are damaged"
)

_Row = dict[str, list[str]]
"""A frame's fields, each with its occurrences from the outermost header inward."""


class _TsharkError(Exception):
    pass


class Lowpan:
    def __init__(self, tally: Tally, contexts: Mapping[int, str]) -> None:
        self._tally = tally
        self._contexts = dict(contexts)
        self._waiting: list[RadioFrame] = []

    def read(self, batch: Sequence[RadioFrame]) -> Iterator[Packet]:
        """Each packet has the number and time of the frame that has made it whole."""
        if not batch:
            return
        frames, self._waiting = [*self._waiting, *batch], []
        try:
            rows = self._dissect(frames)
        except _TsharkError as error:
            self._tally.add(Remark(str(error), fails=True), *(each.number for each in frames))
            return
        waiting: dict[int, list[int]] = {}  # by index, with those of the frames that it is made of
        whole: set[tuple[str, ...]] = set()
        for index, (frame, row) in enumerate(zip(frames, rows, strict=True)):
            parts = [index]
            if "6lowpan.fragment" in row:
                whole.add(_datagram_of(row))
            for number in (*row.get("6lowpan.fragment", ()), *row.get("ipv6.fragment", ())):
                parts += waiting.pop(int(number) - 1, ())
            if _is_fragment(row):
                waiting[index] = parts
            elif packet := self._packet(frame, row, [rows[each] for each in parts]):
                yield packet
        # What is sent again after its datagram is whole, in a frame that differs, is no loss.
        left = (i for i in waiting if "ipv6.src" in rows[i] or _datagram_of(rows[i]) not in whole)
        unused = [frames[i] for i in sorted({part for i in left for part in waiting[i]})]
        fresh = [each for each in unused if frames[-1].time - each.time <= LIFETIME]
        self._waiting = fresh[-_MOST_WAITING:]
        self._tally.add(_INCOMPLETE, *(each.number for each in {*unused} - {*self._waiting}))

    def finish(self) -> None:
        self._tally.add(_INCOMPLETE, *(each.number for each in self._waiting))

    def _dissect(self, frames: Sequence[RadioFrame]) -> list[_Row]:
        fields = _FIELDS.split()
        command = [*_COMMAND.split(), *(f"-e{name}" for name in fields)]
        command += (f"-o6lowpan.context{n}:{prefix}" for n, prefix in self._contexts.items())
        capture = pcap.write_frames((f.octets[:_LARGEST_FRAME] for f in frames), WITHOUT_FCS)
        try:
            result = subprocess.run(command, input=capture, capture_output=True, check=False)
        except FileNotFoundError:
            raise _TsharkError(_NO_TSHARK) from None
        except OSError as error:
            raise _TsharkError(f"left out: tshark cannot be started: {error.strerror}") from None
        lines = result.stdout.decode(errors="replace").splitlines()
        if result.returncode or len(lines) != len(frames):
            said = result.stderr.decode(errors="replace").splitlines()
            cause = " ".join(line.strip() for line in said if "Running as user" not in line)
            raise _TsharkError(f"left out: tshark has failed: {cause[:300] or result.returncode}")
        return [
            {name: v.split(",") for name, v in zip(fields, line.split("\t"), strict=False) if v}
            for line in lines
        ]

    def _packet(self, frame: RadioFrame, row: _Row, parts: list[_Row]) -> Packet | None:
        layers = _layers(row)
        if "icmpv6" in layers:  # whose UDP, if it has any, is a quote
            self._learn_contexts(row)
            return None
        kind = "udp" if "udp.dstport" in row else "tcp"
        if not {"ipv6.src", "ipv6.dst", f"{kind}.dstport"} <= row.keys():
            if "6lowpan" not in layers and _is_set(row, "wpan.security"):
                self._tally.add(_ENCRYPTED, frame.number)
            elif len(layers) > 1:  # else it is empty, and keeps a link alive
                self._tally.add(_FOREIGN, frame.number)
            return None
        last = {name: values[-1] for name, values in row.items()}
        packet = Packet(
            frame.number,
            frame.time,
            tuple(map(last.get, ("wpan.src16", "wpan.src64", "ipv6.hlim"))),
            last["ipv6.src"],
            int(last[f"{kind}.srcport"]),
            last["ipv6.dst"],
            int(last[f"{kind}.dstport"]),
            bytes.fromhex(last.get(f"{kind}.payload", "").replace(":", "")),
        )
        uses_context = any(_is_set(p, "6lowpan.iphc.sac", "6lowpan.iphc.dac") for p in parts)
        if uses_context and packet.address.startswith("::"):
            self._tally.add(_NO_PREFIX, frame.number)
        if kind == "tcp":
            if "tcp.flags" not in last or "tcp.seq_raw" not in last:
                self._tally.add(_FOREIGN, frame.number)
                return None
            return segment(packet, int(last["tcp.seq_raw"]), int(last["tcp.flags"], 16))
        is_elided = any(_is_set(part, "6lowpan.nhc.udp.checksum") for part in parts)
        is_wrong = last.get("udp.checksum.status") == "0" and not is_elided
        is_cut = int(last.get("udp.length", 0)) != 8 + len(packet.payload)
        if is_cut or (is_wrong and not uses_context):
            self._tally.add(_DAMAGED, frame.number)
            return None
        if is_wrong and not (packet.address.startswith("::") or packet.to_address.startswith("::")):
            self._tally.add(_WRONG_PREFIX, frame.number)
        return packet

    def _learn_contexts(self, row: _Row) -> None:
        """From a Router Advertisement (RFC 6775 section 4.2)."""
        names = ("flag.cid", "context_prefix", "context_length")
        columns = (row.get(f"icmpv6.opt.6co.{name}", ()) for name in names)
        for number, prefix, length in zip(*columns, strict=False):
            self._contexts[int(number)] = f"{prefix}/{min(int(length), 128)}"


def _layers(row: _Row) -> list[str]:
    return row.get("frame.protocols", [""])[0].split(":")


def _is_set(row: _Row, *names: str) -> bool:
    return any(value in ("1", "True") for name in names for value in row.get(name, ()))


def _is_fragment(row: _Row) -> bool:
    """One that has not made its datagram whole."""
    if "6lowpan.frag.tag" in row and "6lowpan.fragment" not in row:
        return not {"udp.payload", "tcp.dstport"} & row.keys() and "icmpv6" not in _layers(row)
    is_inside = {"udp.dstport", "tcp.dstport"} & row.keys() or "icmpv6" in _layers(row)
    return "ipv6.fraghdr.ident" in row and not is_inside


def _datagram_of(row: _Row) -> tuple[str, ...]:
    names = ("wpan.src16", "wpan.src64", "wpan.dst16", "wpan.dst64", "6lowpan.frag.tag")
    return tuple(row.get(name, [""])[0] for name in names)
