"""The elements by which an IPFIX body tells a head end all that the gateway knew of its records.

A body starts with a *preface* and the profiles, in domain 0. Then each meter has an options record,
and after it its own records, each with the `STEPS` appended. A step is the difference from the record
before, since that hardly changes and so packs to almost nothing.

They have the mediator's own Enterprise Number. A head end knows them by their numbers and their
places alone, so that it need not share that setting with its gateways.
"""

import struct
from functools import cache, lru_cache

from mediator.model.template import VARIABLE_LENGTH, Field, Layout
from mediator.wire.ipfix import messages as ipfix

PREFACE, PROFILE, KEY, DETAILS, RUN, LANE, POSITION, COUNTER = range(8280, 8288)
POSITION_STEP, COUNTER_STEP, IS_LATE = range(8288, 8291)
PREFACE_TEMPLATE, PROFILE_TEMPLATE, METER_TEMPLATE = 65531, 65530, 65529

START = struct.Struct("!QIQI")
"""It holds the run, the lane, and the position and the counter from which the steps start. The
lane of a resend is odd."""
STEPS = struct.Struct("!IIBQ")
"""It holds the steps of the position and of the counter, whether it came late, and its arrival."""

_EXPORTING_PROCESS = Field(0, 144, 4)
_ADDRESSES = {
    0: (),
    4: (ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS,),
    16: (ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS,),
}


@cache
def text_layout(enterprise: int, number: int) -> Layout:
    """Return the layout of the preface, or of a profile."""
    return Layout.of((_EXPORTING_PROCESS, Field(enterprise, number, VARIABLE_LENGTH)), scopes=1)


@cache
def meter_layout(enterprise: int, address_length: int) -> Layout:
    lengths = {KEY: VARIABLE_LENGTH, DETAILS: VARIABLE_LENGTH}
    lengths |= {RUN: 8, LANE: 4, POSITION: 8, COUNTER: 4}
    own = (Field(enterprise, *each) for each in lengths.items())
    return Layout.of((ipfix.OBSERVATION_DOMAIN_ID, *_ADDRESSES[address_length], *own), scopes=1)


@cache
def step_fields(enterprise: int) -> tuple[Field, ...]:
    own = (POSITION_STEP, 4), (COUNTER_STEP, 4), (IS_LATE, 1)
    return *(Field(enterprise, *each) for each in own), ipfix.COLLECTION_TIME_MILLISECONDS


@lru_cache(maxsize=256)
def with_steps(layout: Layout, enterprise: int) -> Layout:
    return Layout.of((*layout.fields, *step_fields(enterprise)), layout.scopes)
