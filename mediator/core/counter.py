"""A meter's Sequence Number: unwrapped to 32 bits, and read for what the radio did.

Data messages move the counter. Meters disagree on whether templates count, so a template's
number is only noted, and excuses a gap that it turns out to fill.

RFC 8272 can also be read as counting records. That shows when a message of several records moves
the counter by just that many.
"""

_WINDOW = 32  # A message may be overtaken by up to so many others.
_LATE_WITHIN = 10_000  # It may come so many milliseconds after its successor.
_BOOT_VALUES = 2  # Meters start counting at 0 or 1.
_NEAR = 16
_SURE_AFTER = 8

# These are stored, so they never change.
_STARTED, _MOVED, _ADVANCING, _TEMPLATES_UNCOUNTED = 1, 2, 4, 8
_LAST_TEMPLATE_ALL_ONES, _AFTER_BOOT_TEMPLATE, _RESTARTED, _STALE = 16, 32, 64, 128
_COUNTS_MESSAGES, _COUNTS_RECORDS, _MIXED = 256, 512, 1024


class MessageCounter:
    """Follows one meter's Sequence Numbers.

    It gives each message an unwrapped number, and counts the messages that were lost, reordered or
    repeated, and the meter's reboots.
    """

    __slots__ = (
        "_excused",
        "_flags",
        "_missing",
        "_missing_from",
        "_records",
        "_strides",
        "duplicated",
        "lost",
        "rebooted",
        "reordered",
        "steady",
        "value",
    )

    def __init__(self, state: tuple[int, ...] = (0, 0, 0, 0, 0, 0)) -> None:
        self.value, self._flags, self.lost, self.reordered, self.duplicated, self.rebooted = state
        self.steady = False
        """While true, `value += 1` is all that `count_data` would do for the next number, in a
        message like the last."""
        # These are the first steps of the counter that spoke for its counting records.
        self._strides: tuple[int, ...] = ()
        self._records = 0  # The last message had so many records, or 0 if that is not known.
        # These are the numbers of the latest templates, each with its modulus.
        self._excused: tuple[tuple[int, int], ...] = ()
        # Bit n says that message `_missing_from - n` was counted as lost.
        self._missing = self._missing_from = 0

    @property
    def state(self) -> tuple[int, ...]:
        return self.value, self._flags, self.lost, self.reordered, self.duplicated, self.rebooted

    @property
    def has_moved(self) -> bool:
        return bool(self._flags & _MOVED)

    @property
    def is_mixed(self) -> bool:
        """Tell whether the numbers are those of several meters, which `crowd.py` finds out."""
        return bool(self._flags & _MIXED)

    @is_mixed.setter
    def is_mixed(self, value: bool) -> None:
        self._flags = self._flags & ~_MIXED | _MIXED * value

    def is_late(self, number: int) -> bool:
        """Tell whether the message that `count_data` has just given this number was overtaken."""
        return number < self.value and not self.is_mixed

    @property
    def is_telling(self) -> bool:
        """Tell whether the counts mean anything. They do not if the numbers never move, or are
        mixed."""
        return self._flags & (_MOVED | _MIXED) == _MOVED

    @property
    def has_counted(self) -> bool:
        return bool(self._flags & (_STARTED | _MOVED | _RESTARTED))

    def doubt(self) -> None:
        """Take the next gap for no loss, since messages may have come after this state was
        stored."""
        self._flags |= _STALE
        self.steady = False

    @property
    def is_advancing(self) -> bool:
        return bool(self._flags & _ADVANCING)

    def restart(self) -> None:
        """Start anew, because the meter has new firmware, which may count otherwise."""
        self.rebooted += self.has_moved
        self._flags = self._flags & (_MOVED | _MIXED) | (_RESTARTED if self.has_counted else 0)
        self._missing, self._strides = 0, ()
        self.steady = False

    def count_template(self, sequence: int, modulus: int, counted: bool | None) -> None:
        all_ones = sequence == modulus - 1
        is_marker = all_ones and self._flags & _LAST_TEMPLATE_ALL_ONES  # Contiki's 0xFF
        self._flags &= ~_LAST_TEMPLATE_ALL_ONES
        self._flags |= _LAST_TEMPLATE_ALL_ONES if all_ones else 0
        if sequence < _BOOT_VALUES:
            self._flags |= _AFTER_BOOT_TEMPLATE
            self.steady = False
        if counted is None:
            counted = not (is_marker or self._flags & _TEMPLATES_UNCOUNTED)
        if counted and not self._arrived_late((self.value - sequence) % modulus):
            self._excused = (*self._excused[-_WINDOW:], (sequence, modulus))
            self.steady = False

    @property
    def knows_its_unit(self) -> bool:
        return bool(self._flags & (_COUNTS_MESSAGES | _COUNTS_RECORDS))

    @property
    def counts_records(self) -> bool:
        return bool(self._flags & _COUNTS_RECORDS)

    def count_data(
        self, sequence: int, modulus: int, records: int, silence: int, is_copy: bool
    ) -> int:
        """Return the unwrapped number. `records` is 0 while no template tells how many there are,
        and `silence` is the time since the data message before."""
        before, self._records = self._records, records
        if self.steady and records == before and (self.value + 1) % modulus == sequence:
            self.value += 1
            return self.value
        if before > 1 or records > 1 or self._flags & _COUNTS_RECORDS:
            # A counter of records may stand before its message's records or after them.
            ahead, steps = (sequence - self.value) % modulus, (before or records, records)
            if self._flags & _STARTED and max(steps) > 1 and not self._flags & _COUNTS_MESSAGES:
                self._learn_unit(ahead, steps, modulus)
            if self.counts_records and ahead:
                return self._count_records(sequence, modulus, steps, silence)
        number = self._count_message(sequence, modulus, silence, is_copy)
        self.steady &= records <= 1 or bool(self._flags & _COUNTS_MESSAGES)
        return number

    def count_ipfix(self, sequence: int, records: int, *, is_same_session: bool) -> None:
        """Follow an IPFIX exporter's Sequence Number, which counts records (RFC 7011 section 3.1).
        Some exporters count a message's own records too. `records` is 0 if that is not known."""
        before, ahead = self._records, (sequence - self.value + 2**31) % 2**32 - 2**31
        usual = max(before, records, 1)
        is_comparable = is_same_session and before and records
        if is_comparable and -_WINDOW * usual <= ahead < 0 and self.lost and sequence > records:
            self.lost -= 1
            self.reordered += 1
            return
        if is_comparable and ahead < 0:
            self.rebooted += 1
        elif is_comparable and ahead > usual:
            self.lost += round((ahead - before) / usual)
        self._flags = self._flags & ~_ADVANCING | _STARTED | _COUNTS_RECORDS
        if is_comparable and ahead:
            self._flags |= _MOVED | _ADVANCING
        self.value, self._records = sequence, records

    def count_frame(
        self, before: tuple[int, ...], lost: int, is_late: bool, has_restarted: bool
    ) -> None:
        """Count what a LoRaWAN frame counter has shown, in place of whatever the Sequence Numbers
        inside that frame have added since the state `before`."""
        _, flags, self.lost, self.reordered, self.duplicated, self.rebooted = before
        self.lost = max(0, self.lost + lost)
        self.reordered += is_late
        self.rebooted += has_restarted and bool(flags & _MOVED)
        self._flags |= _MOVED

    def _learn_unit(self, ahead: int, steps: tuple[int, int], modulus: int) -> None:
        """Decide whether the counter counts messages or records. Early losses can look like the
        other unit, so what was counted in that is put right."""
        if len(self._strides) >= _SURE_AFTER:
            return
        if ahead == 1 < min(steps):
            self._flags = self._flags & ~_COUNTS_RECORDS | _COUNTS_MESSAGES
            self.lost += sum(self._strides) - len(self._strides)
            self._missing, self._strides = 0 if self._strides else self._missing, ()
        elif ahead > 1 and ahead in steps and not self._excuses(ahead, modulus):
            if not self.counts_records:
                self.lost, self._missing = self.lost // ahead, 0
            self._flags |= _COUNTS_RECORDS
            self._strides += (ahead,)

    def _excuses(self, ahead: int, modulus: int) -> bool:
        """Tell whether templates fill the whole of this step."""
        steps = {(number - self.value) % modulus for number, _ in self._excused}
        return steps.issuperset(range(1, ahead))

    def _count_records(
        self, sequence: int, modulus: int, steps: tuple[int, int], silence: int
    ) -> int:
        """Follow a counter that counts records. Our own counts are still of messages, which are
        taken to be as full as the two whose records are in `steps`."""
        flags, usual = self._flags, max(*steps, 1)
        self._flags = flags & ~(_AFTER_BOOT_TEMPLATE | _STALE) | _MOVED | _ADVANCING
        self._excused, self.steady = (), False
        ahead = (sequence - self.value) % modulus
        behind, is_at_start = modulus - ahead, sequence < _BOOT_VALUES or sequence == steps[1]
        if ahead in steps or flags & _STALE:
            self.value += ahead
        elif is_at_start and (flags & _AFTER_BOOT_TEMPLATE or ahead % usual):
            self.rebooted += 1
            self.value, self._missing = sequence, 0
        elif behind <= min(2 * usual, ahead) and silence <= _LATE_WITHIN:
            self._records = steps[0]
            was_lost, self._missing = bool(self._missing), self._missing >> 1
            self.lost -= was_lost
            self.reordered += was_lost
            self.duplicated += not was_lost
            return max(self.value - behind, 0)
        else:
            lost = max(1, round(ahead / usual) - 1)
            self.lost += lost
            self.value, self._missing = self.value + ahead, 2 ** min(lost, 2) - 1
        return self.value

    def _count_message(self, sequence: int, modulus: int, silence: int, is_copy: bool) -> int:
        excused, self._excused = self._excused, ()
        # A meter that has just booted sends its template first, with a number as low as its data's.
        booted = bool(self._flags & _AFTER_BOOT_TEMPLATE) and sequence <= _BOOT_VALUES
        is_stale = self._flags & _STALE and not booted
        self._flags &= ~(_AFTER_BOOT_TEMPLATE | _STALE)
        if not self._flags & _STARTED:
            self._flags |= _STARTED
            self.value = sequence
            return sequence
        ahead = (sequence - self.value) % modulus
        behind = modulus - ahead
        if ahead == 0:
            if is_copy and self.is_advancing:
                self.duplicated += 1
            else:
                self._flags &= ~_ADVANCING
                self.steady = False
            return self.value
        if ahead == 1 and not excused:  # A whole fleet's messages come this way after a start.
            self._flags |= _MOVED | _ADVANCING
            self.value += 1
            self.steady = True
            return self.value
        may_be_late = behind <= _WINDOW and silence <= _LATE_WITHIN and not booted
        if may_be_late and self._is_straggler(sequence, behind):
            self._excused = excused
            return max(self.value - behind, 0)
        if is_stale:
            self.value += ahead
        elif (booted and ahead > 2 + len(excused)) or self._is_reboot(sequence, ahead, modulus):
            self.rebooted += 1
            self.value, self._missing = sequence, 0
        else:
            if ahead == 1 and (sequence, modulus) in excused and sequence != modulus - 1:
                self._flags |= _TEMPLATES_UNCOUNTED
            self._advance(ahead, excused)
        self._flags |= _MOVED | _ADVANCING
        self.steady = True
        return self.value

    def _is_straggler(self, sequence: int, behind: int) -> bool:
        if self._arrived_late(behind):
            return True
        if not self.has_moved and behind <= 3:  # It was overtaken by the very first message.
            self.reordered += 1
            return True
        if behind <= 2 or sequence > _NEAR or (sequence >= _BOOT_VALUES and behind <= 4):
            self.duplicated += 1
            return True
        return False

    def _arrived_late(self, behind: int) -> bool:
        bit = self._missing_from - (self.value - behind)
        if not (0 < behind <= _WINDOW and 0 < bit <= _WINDOW and self._missing >> bit & 1):
            return False
        self._missing &= ~(1 << bit)
        self.lost -= 1
        self.reordered += 1
        return True

    @staticmethod
    def _is_reboot(sequence: int, ahead: int, modulus: int) -> bool:
        """A jump is a reboot if it lands where meters start and loss explains it badly."""
        if sequence < _BOOT_VALUES:
            return ahead > _NEAR
        return ahead > modulus // 2 and (sequence <= _NEAR or modulus > 256)

    def _advance(self, ahead: int, excused: tuple[tuple[int, int], ...]) -> None:
        before = self.value
        self.value += ahead
        if ahead == 1:
            return
        filled = {step for n, modulus in excused if 0 < (step := (n - before) % modulus) < ahead}
        self.lost += ahead - 1 - len(filled)
        shift = self.value - self._missing_from
        missing = self._missing << shift if 0 <= shift <= _WINDOW else 0
        for behind in range(1, min(ahead, _WINDOW + 1)):
            if ahead - behind not in filled:
                missing |= 1 << behind
        self._missing, self._missing_from = missing & (2 ** (_WINDOW + 1) - 1), self.value
