import re

from tests.support.tools import ROOT


def test_each_test_that_the_conformance_page_names_exists():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/conformance.md").read_text()))
    code = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert named and not named - set(re.findall(r"def (test_\w+)", code))
