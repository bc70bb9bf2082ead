"""Every kind of trouble, and of news that can flood a log, with what is done about it.

The texts are templates for `str.format`. They can use the details of a report, what its reporter
is about, such as `{output}`, and `{meter}`.
"""

from dataclasses import dataclass

_OFTEN, _SELDOM = 59, 600


@dataclass(frozen=True, eq=False, slots=True)
class Kind:
    """What a report does. Whatever loses, refuses or stalls records needs `health`, or the daemon
    will go on saying `ok`."""

    event: str = ""
    """This is logged, unless it is empty."""
    level: str = "warning"
    quiet: float = 0
    """For so many seconds the same report is not logged again."""
    is_lasting: bool = False
    """Each repeat starts the quiet time anew, so trouble that goes on is logged only once."""
    summed_as: str = ""
    """The counts are added up, and logged under this key at once and then once a minute."""
    health: str = ""
    """Health names this problem for `degraded_for`. Keep them few: a meter belongs in the cause."""
    cause: str = ""
    """Health gives this as the cause. If it is empty, health gives the report's details."""
    on_page: str = ""
    """The meter's own page shows this in place of the event."""


def lacks_room(reason: str) -> bool:
    """Tell by the reason for a loss whether the sender is not at fault, and may try again later."""
    return reason.endswith("_limit") or reason in ("no_free_domain", "store_failed")


def _of_meter(event: str, level: str = "warning") -> Kind:
    return Kind(event, level, quiet=_SELDOM)


def _loss(event: str) -> Kind:
    health, cause = "dropped or refused for {reason}", "from {meter}: {cause}"
    return Kind(event, quiet=_SELDOM, health=health, cause=cause)


def _lasting(event: str, level: str, health: str, cause: str = "{cause}") -> Kind:
    return Kind(event, level, quiet=300, is_lasting=True, health=health, cause=cause)


def _damage(event: str) -> Kind:
    return Kind(event, "error", health=event)


# Meters and their messages.
MESSAGE_DROPPED = _loss("message dropped")
PART_SKIPPED = _loss("part of a message skipped")
NEW_METER = _of_meter("new meter", "info")
METER_EVICTED = _of_meter("meter forgotten to make room; it never sent data")
INTRODUCTION_DROPPED = Kind(
    "a forgotten meter's name and profile are dropped, so its stored records lack them; raise {limit}",
    quiet=_SELDOM,
    health="names and profiles of forgotten meters were dropped",
    cause="their stored records lack them; raise {limit}",
)
DATA_HELD = _of_meter("data held for a template")
TEMPLATE_LEARNT = _of_meter("template learnt", "info")
TEMPLATE_REPLACED = _of_meter("template replaced", "info")
OTHER_DIALECT = _of_meter(
    "the meter's data is in another dialect than it seemed; set dialect to be sure"
)
FIELDS_MISUSED = _of_meter(
    "fields do not fit their IANA types, and leave as our own, at 16384 + ID"
)
SECOND_TEMPLATE = _of_meter(
    "data with Lookup 2 is still read as template 256; if that is gone, forget the meter"
)
DEVICE_STATE = _of_meter("device state", "info")
DEVICE_STATE_CHANGED = _of_meter("device state changed", "info")
OFFER_NOT_ANSWERED = _of_meter(
    "Offer To Identify not answered; name the sources to request under meters"
)
NO_READING_YET = _of_meter(
    "no reading yet; if it waits for a Device Request, name its sources under meters", "info"
)
BARREN_UPLINKS = Kind(
    "uplinks give no readings",
    quiet=_SELDOM,
    health="uplinks give no readings",
    cause="from {meter}: {hint}",
)
SENSOR_FAILED = Kind(on_page="{reading} has no value")
OTHER_UNIT = Kind(
    "a reading has changed its unit",
    quiet=_SELDOM,
    health="readings have a unit that their profile does not know",
    cause="from {meter}: {hint}",
)

# Hints. Each report has a `hint`, which says what to put into the configuration.
NO_METER_YET = Kind("no meter has been heard yet")
NO_PROFILE_NAMES = _of_meter("no profile names this meter's readings")
FIELD_MISFITS = _of_meter("a field does not fit its profile")
CANNOT_SPLIT = _of_meter("records cannot be split, and stay the sender's")
SEVERAL_MOTES = _of_meter("several motes are taken for one meter")
SEVERAL_EXPORTERS = _of_meter("several exporters at one address are taken for one meter")
CLOCK_NOT_BELIEVED = _of_meter("the meter's own time is not believed, so the arrival time is used")
CLOCK_HOURS_OUT = _of_meter("the meter's own time is out by whole hours")
COUNTER_FELL = _of_meter("a counter has wrapped or been set anew; its total goes on", "info")
TOTAL_STANDS_STILL = Kind("a total was sent too high, and stands still until the use catches up")

# Listeners.
CONNECTION_CLOSED = _loss("connection closed")
SESSION_OPENED = _of_meter("session opened", "info")
SESSION_RESUMED = _of_meter("session resumed", "info")
CANNOT_LISTEN = Kind("cannot listen; will keep trying", "error")
INTERRUPTED = Kind(health="listener {listener} was interrupted", cause="{cause}")
OLD_KEYS = Kind("the old certificate or keys stay in use", "error")
SOCKET_UNUSED = Kind("no listener matches a socket from systemd")
SMALL_BUFFER = Kind("the kernel granted a smaller receive buffer, so a burst may be lost")
KERNEL_DROPS = Kind(
    "the kernel dropped datagrams; raise receive_buffer",
    summed_as="datagrams",
    health="datagrams were dropped by the kernel at {listener}",
    cause="they came too fast; raise receive_buffer",
)
CANNOT_JOIN = _lasting(
    "cannot join a group; will keep trying", "error", "listener {listener} cannot hear {group}"
)
CANNOT_DIAL = Kind("cannot dial; will keep trying", quiet=_SELDOM)
DIALLED = Kind("connected", "info", quiet=_SELDOM)
HUNG_UP = Kind("connection ended; will dial again", quiet=_SELDOM, health=INTERRUPTED.health)
SUBSCRIBED = Kind("subscribed", "info", quiet=_SELDOM)
SUBSCRIPTION_REFUSED = Kind("a subscription is refused; will keep asking", "error", quiet=_SELDOM)
ONLY_QOS_0 = Kind(
    "the broker gives only QoS 0, so what is published while the listener is away is lost",
    "info",
    86400,
)
SESSION_NOT_KEPT = Kind(
    "the broker has not kept the session, so what was published meanwhile is lost",
    quiet=_SELDOM,
    health="listener {listener} may have missed messages",
    cause="the broker has not kept its session",
)
BROKER_WAITS = _lasting(
    "the store takes nothing, so messages are left with the broker",
    "warning",
    "listener {listener} leaves messages with its broker",
    "the store takes nothing",
)
POLL_FAILED = Kind("a poll has failed; will keep asking", quiet=3600, is_lasting=True)
POLL_ANSWERED = Kind("a polled device answers again", "info", quiet=3600)

# Outputs.
CANNOT_CONNECT = Kind("cannot connect", quiet=_OFTEN)
CONNECTION_ENDED = Kind("connection ended", quiet=_OFTEN)
WAS_STALLED = Kind(health="output {output} was stalled", cause="records waited for {seconds:.0f} s")
_AGAIN = "every session breaks within resend_window, so the same records are sent again"
REPEATS_ITSELF = _lasting(_AGAIN, "error", "output {output} repeats itself", _AGAIN + "; {remedy}")
RECORDS_SKIPPED = Kind(
    "records skipped",
    quiet=_SELDOM,
    health="records were skipped by output {output}",
    cause="of {name}: {cause}",
    on_page="records skipped by output {output}",
)
RECORDS_TOO_LATE = Kind(
    "records came after their row was made, so it lacks them",
    quiet=_SELDOM,
    health="records came too late for the rows of output {output}",
    cause="of {name}; {remedy}",
    on_page="records came too late for the rows of output {output}",
)
PACKETS_LOST = Kind(health="packets to {url} did not arrive", cause="{cause}")
FILE_END_CUT = Kind("the unfinished end of a file was cut off; it is written again")
FILE_NOT_PACKED = Kind("a file is not compressed as its name says; it was rotated as it is")
FILE_FOREIGN = Kind("another program has compressed a file; it was rotated as it is", "info")
FILE_NOT_REPACKED = Kind("a compressed file cannot be repacked, so it stays larger", quiet=_SELDOM)
FILE_DAMAGED = Kind(
    "a file is damaged or in another format; it was rotated as it is",
    "error",
    health="a file is damaged or in another format ({file})",
    cause="it was rotated as it is, to {kept_as.name}",
)
MISLEADS = _lasting(
    "the collector will misread records", "warning", "output {output} misleads its collector"
)
PAGE_BELIEVED = Kind(
    "the server answers with a web page, as a captive portal would; it counts as delivery "
    "unless accept_pages is false",
    quiet=86400,
)
OLD_BROKER = Kind(
    "the broker has not taken MQTT 5; in 3.1.1 it cannot say that it drops a message", "info", 86400
)
ANNOUNCEMENT_REFUSED = _lasting(
    "the broker refuses what is announced to Home Assistant",
    "warning",
    "output {output} cannot announce to Home Assistant",
)
OFFER_IGNORED = Kind(
    "the Offer To Identify is not answered, so every source is sent", "info", _SELDOM
)
REQUESTS_IGNORED = Kind(
    "Device Requests are ignored, as offer is not set; every source is sent", "info", _SELDOM
)
SOURCES_REQUESTED = Kind("the collector requests sources, so no others are sent", "info", _SELDOM)

# The journal.
RECORDS_MISSED = Kind(
    "output missed records",
    "error",
    summed_as="records",
    health="records were missed by output {output}",
    cause="{cause}",
)
ONLY_IN_MEMORY = Kind(
    "the journal cannot hold all that the output has yet to send, so a restart or a reload would "
    "lose some; raise journal.max_size",
    quiet=86400,
)
MISSED_WHILE_REMOVED = Kind(health=RECORDS_MISSED.health, cause="it was left out for too long")
OUTPUT_REMOVED = Kind(
    "output removed; its place is kept for journal.keep_removed",
    health="records wait for the removed output {output}",
    cause="its place is kept for journal.keep_removed",
)
PLACE_GIVEN_UP = Kind("the place of a removed output is given up")

# The history.
CANNOT_PACK = _lasting(
    "the history cannot be packed; its records wait in the journal",
    "error",
    "the history cannot be packed",
)
HISTORY_FULL = Kind(
    "history.max_size is reached, so records go before history.keep is over", quiet=86400
)
HISTORY_DAMAGED = Kind(
    "a part of the history is damaged", "error", quiet=_OFTEN, health="the history is damaged"
)
RESEND_WAITS = _lasting(
    "a resend cannot go on; it will be tried again",
    "error",
    "the resend to output {output} has had to pause",
)

# The store and its disk.
CANNOT_WRITE = Kind(
    "the store cannot be written; forwarding from memory, so a restart would lose the backlog",
    "error",
)
CANNOT_SYNC = _lasting(
    "the disk fails to sync; what that covered is written anew",
    "error",
    "the disk has failed to sync, and may be wearing out",
)
DISK_HUNG = Kind(
    "the disk hangs; until it answers, new records are only in memory",
    "error",
    quiet=_OFTEN,
    health="the disk has hung",
    cause="a call to it took {seconds} s",
)
FILE_VANISHED = Kind(
    "a file of the store has been deleted; it is written again",
    "error",
    health="the store's file {file} was deleted",
    cause="it was written again; keep other programs out of state_dir",
)
CANNOT_READ = Kind(health="the store cannot all be read")
LOST_FROM_MEMORY = Kind("records that were only in memory are lost", "error")
DISK_HANGS = Kind("the disk does not answer; the last changes may not be stored", "error")
STORE_EMPTY = _damage("the store's file is empty")
STORE_DAMAGED = _damage(
    "the store is damaged; it was set aside, and a new one holds what could be read"
)
LOG_FOREIGN = _damage("the store's log is from another store, and was set aside")
LOG_CUT_SHORT = _damage("the end of the store's log is lost")
LOG_DAMAGED = _damage("the store's log is damaged")
SPOOL_FOREIGN = _damage("the spool is from another store, and was set aside")
SPOOL_DAMAGED = _damage("the spool is damaged")
_UNCLEAN = "the last run did not end in order, or the store is from a backup"
UNCLEAN_START = Kind(
    _UNCLEAN, health=_UNCLEAN, cause="records from its last moment, and since, may be lost"
)

# The admin server. Any stranger can cause these, and no record is lost, so health stays as it is.
ADMIN_LOGIN_REFUSED = Kind("the admin server has refused a login", quiet=_OFTEN)
ADMIN_HANDSHAKE_FAILED = Kind("a TLS handshake with the admin server has failed", quiet=_SELDOM)
ADMIN_CANNOT_ACCEPT = Kind("the admin server cannot accept a connection", quiet=_SELDOM)

# The daemon as a whole.
LINES_LEFT_OUT = Kind(
    "lines were left out of the log",
    health="lines were left out of the log",
    cause="standard error did not take them",
)
DOUBTFUL_SETTING = Kind("configuration")
RELOAD_REFUSED = Kind("reload refused; the old configuration stays in force", "error")
NO_CONTROL_SOCKET = Kind("status and meters cannot reach this daemon")
CLOCK_NOT_SET = Kind("the clock is not set")
CLOCK_STEPPED = Kind("the clock was set; what has not yet left is dated anew")
BUG_SURVIVED = _lasting(
    "{what} met a bug; please report it",
    "error",
    "{what} met a bug",
    "{exc_info!r}; please report it with the log",
)
LIBRARY_FAILED = Kind(
    "a library has failed; the connection that it served may end",
    "error",
    quiet=_OFTEN,
    health="errors were raised by a library",
    cause="{cause}",
)
FATAL_BUG = Kind("an unexpected error ends the process", "error")
