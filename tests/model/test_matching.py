"""`MatchTable`, and what is built on it, against comparing each match with every other."""

import ipaddress

from hypothesis import given
from hypothesis import strategies as st

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.matching import MatchTable, is_wide, parse_match
from mediator.model.rules import Rule
from mediator.model.selection import Selection

NAMES = ["id:a", "id:ab", "id:b", "/dev/a"]
ADDRESSES = [*NAMES, "10.0.0.1", "10.0.1.1", "11.0.0.1", "fe80::1", "fe80::1%a", "fe80::1%b", "::1"]
WIDE = ["id:*", "id:a*", "id:ab*", "0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/24", "::/0", "fe80::/64"]
TEXTS = [*ADDRESSES, *WIDE, "fe80::/10%a", "/dev/a*"]
some_texts = st.lists(st.sampled_from(TEXTS), unique=True)


def contains(outer, inner):
    if outer.startswith(("id:", "/")) or inner.startswith(("id:", "/")):
        is_pattern = outer.startswith("id:") and outer.endswith("*")
        return inner.startswith(outer[:-1]) if is_pattern else outer == inner
    (outer, _, own), (inner, _, other) = outer.partition("%"), inner.partition("%")
    outer, inner = ipaddress.ip_network(outer), ipaddress.ip_network(inner)
    return outer.version == inner.version and inner.subnet_of(outer) and own in ("", other)


@given(some_texts)
def test_a_table_finds_all_that_contains_a_match_and_nothing_wider_comes_first(texts):
    table = MatchTable({parse_match(text): text for text in texts})
    for inner in TEXTS:
        found = table.around(parse_match(inner))
        assert sorted(found) == sorted(text for text in texts if contains(text, inner))
        assert not any(contains(a, b) for at, a in enumerate(found) for b in found[at + 1 :])
        assert inner not in ADDRESSES or table.covering(inner) == found


@given(some_texts)
def test_a_rule_inherits_the_templates_of_all_wide_rules_around_it(texts):
    rules = [Rule(parse_match(text), templates={at: None}) for at, text in enumerate(texts)]
    for text, rule in zip(texts, Directory(rules).rules, strict=True):
        around = {t for t in texts if is_wide(parse_match(t)) and contains(t, text)}
        assert {texts[at] for at in rule.templates} == {text, *around}


@given(some_texts)
def test_a_selection_includes_what_any_of_its_items_contains(texts):
    includes = Selection(texts).includes
    for address in ADDRESSES:
        expected = any(contains(text, address) for text in texts)
        assert includes(Directory(), Identity.of(address)) == expected
