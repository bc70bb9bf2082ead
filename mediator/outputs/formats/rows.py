"""What the formats share that write readings and not records."""

from collections.abc import Callable
from typing import TypeVar

from mediator.model.directory import Directory
from mediator.model.elements import Profile, made_once
from mediator.model.instrument import instrument_profile
from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.notation.settings import suggestion
from mediator.outputs.context import Context
from mediator.wire.ipfix.decoder import Prepare, Rows, decoder_for, readings_of

T = TypeVar("T")


def rows_in(form: Prepare[T]) -> Callable[[Layout, Profile], Rows[T | None] | None]:
    """Return what finds the rows of a layout and a profile, or None if they give no readings. The
    form of a failed sensor's reading is None."""

    @made_once
    def rows(layout: Layout, profile: Profile) -> Rows[T | None] | None:
        decoder = decoder_for(layout, profile)
        return decoder.rows(form, lambda *_: None) if decoder.measured else None

    return rows


def pass_over(position: int, data_set: DataSet, profile: Profile, context: Context) -> None:
    """Account for records without readings, once however often their batch is tried. They are a loss
    if a profile might have found some."""
    meter, layout = data_set.meter, data_set.layout
    end, cause = position + data_set.record_count, "this output takes only readings, and"
    if end <= context.passed_over:
        return
    count, context.passed_over = end - max(position, context.passed_over), end
    if all(
        each.element and not each.is_opaque for each in decoder_for(layout, profile).fields.columns
    ):
        context.leave_out(meter, count, f"{cause} these records hold none")
    else:
        remedy = "give the meter a profile that fits, or leave it out with `only`"
        context.skip(meter, count, f"{cause} no profile describes these records; {remedy}")


def unknown_reading(text: str, directory: Directory) -> str | None:
    """Say so if no profile gives a reading of this name."""
    introduced = (each.profile for each in directory.introductions.of.values())
    profiles = dict.fromkeys((*directory.profiles, *introduced))
    elements = (one for each in profiles for one in each.elements.values())
    names = dict.fromkeys(each.name for one in elements for each in readings_of(one))
    name, _, occurrence = text.rpartition(".")
    is_repeated = name in names and occurrence.isdecimal()
    if (
        text in names
        or is_repeated
        or instrument_profile(directory.instrument_enterprise).named(text)
    ):
        return None
    hint = suggestion(text, names) if names else "no meter has a profile"
    return f"no reading is called {text!r}; {hint}"
