"""Fail if a test was skipped on the host and did not pass in the guest.

Usage: python tools/check_skips.py GUEST_OUTPUT JUNIT_XML...
"""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree


def main(guest: str, *reports: str) -> int:
    passed = re.findall(r"^PASSED (\S+)\.py::(.+?)\s*$", Path(guest).read_text(), re.MULTILINE)
    in_guest = {(path.replace("/", "."), name) for path, name in passed}
    cases = [case for report in reports for case in ElementTree.parse(report).iter("testcase")]
    missing = 0
    for case in cases:
        skipped = case.find("skipped")
        if skipped is not None and (case.get("classname"), case.get("name")) not in in_guest:
            print(
                f"never ran: {case.get('classname')}.{case.get('name')}: {skipped.get('message')}"
            )
            missing += 1
    print(f"{len(cases) - missing} passed, {missing} failed")
    return 1 if missing else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
