"""The store's tables. Released steps never change: a new release appends one."""

import sqlite3

APPLICATION_ID = 0x54495046  # "TIPF"

MIGRATIONS = [
    """
    CREATE TABLE meters (
        key TEXT PRIMARY KEY, domain INTEGER NOT NULL, domain_is_configured INTEGER NOT NULL,
        port INTEGER NOT NULL, templates TEXT NOT NULL, other_ports TEXT, info TEXT,
        first_heard INTEGER NOT NULL, last_heard INTEGER NOT NULL, messages INTEGER NOT NULL,
        counter INTEGER NOT NULL, counter_flags INTEGER NOT NULL, lost INTEGER NOT NULL,
        reordered INTEGER NOT NULL, duplicated INTEGER NOT NULL, rebooted INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE held (
        number INTEGER PRIMARY KEY, meter TEXT NOT NULL, port INTEGER NOT NULL,
        time INTEGER NOT NULL, counter INTEGER NOT NULL, message BLOB NOT NULL
    );
    -- A row holds the records from position `first` up to `until`. `total` is the size of all
    -- rows ever written, this one included, so the journal's size takes no scan.
    CREATE TABLE journal (
        until INTEGER PRIMARY KEY, first INTEGER NOT NULL, time INTEGER NOT NULL,
        run INTEGER NOT NULL, total INTEGER NOT NULL, body BLOB NOT NULL
    );
    CREATE TABLE cursors (
        name TEXT PRIMARY KEY, position INTEGER NOT NULL, missed INTEGER NOT NULL,
        lost TEXT NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE gaps (name TEXT PRIMARY KEY, records_by_domain TEXT NOT NULL);
    """,
    """
    ALTER TABLE cursors ADD destination TEXT;
    ALTER TABLE cursors ADD removed_for REAL;
    ALTER TABLE cursors ADD checksum INTEGER;
    ALTER TABLE meters ADD checksum INTEGER;
    ALTER TABLE held ADD checksum INTEGER;
    -- One row. `head` is where the journal has reached at least, so that a lost end shows.
    -- `mark` ties the write-ahead log to this very file; see `wal`.
    CREATE TABLE store (
        id TEXT NOT NULL, is_running INTEGER NOT NULL, head INTEGER NOT NULL, mark BLOB NOT NULL
    );
    INSERT INTO store VALUES (hex(randomblob(8)), 0, 0, x'');
    """,
    """
    -- Empty if there is none. NULL only in a row that an earlier version wrote.
    ALTER TABLE meters ADD device_state TEXT;
    """,
    """
    -- See `spool`.
    ALTER TABLE store ADD generation INTEGER NOT NULL DEFAULT 0;
    -- What turns the other tables' times into dates; see `system.clock`. Earlier versions
    -- stored dates, and the first row says so.
    CREATE TABLE boots (
        start INTEGER PRIMARY KEY, id TEXT NOT NULL, base INTEGER NOT NULL,
        correction INTEGER NOT NULL, checksum INTEGER
    );
    INSERT INTO boots VALUES (0, '', 0, 0, NULL);
    -- A meter's last records, so that its latest readings can be shown after a restart.
    ALTER TABLE meters ADD latest TEXT;
    """,
    """
    -- Small texts that belong to no one meter's row, such as the state of each total. From this
    -- version on, a row of the journal may end in carries; see `rows`.
    CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER) WITHOUT ROWID;
    -- A meter's outages and long gaps, as JSON. NULL if it has had none.
    ALTER TABLE meters ADD rhythm TEXT;
    -- See `shelf`.
    CREATE TABLE history_parts (
        first INTEGER PRIMARY KEY, until INTEGER NOT NULL, earliest INTEGER NOT NULL,
        latest INTEGER NOT NULL, records INTEGER NOT NULL, size INTEGER NOT NULL,
        blocks INTEGER NOT NULL, is_timed INTEGER NOT NULL, checksum INTEGER NOT NULL,
        contents BLOB NOT NULL
    );
    CREATE TABLE history_blocks (
        number INTEGER PRIMARY KEY, until INTEGER NOT NULL, checksum INTEGER NOT NULL,
        body BLOB NOT NULL
    );
    """,
]


def migrate(connection: sqlite3.Connection) -> None:
    """Bring a store up to date. Each step is one transaction."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        connection.executescript(
            f"BEGIN IMMEDIATE; {script} PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {number}; COMMIT;"
        )
