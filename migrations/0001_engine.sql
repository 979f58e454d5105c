-- Format 1: the engine's own tables. The places' tables and views come from the net.

CREATE TABLE dbnet_format (version INTEGER NOT NULL);
INSERT INTO dbnet_format VALUES (0);

-- One row.
CREATE TABLE dbnet_net (
  revision      INTEGER NOT NULL, -- rises with each migration, so that running workers reload
  net           TEXT    NOT NULL,
  schema        TEXT,
  params        TEXT    NOT NULL, -- JSON: the values given with --set
  table_indexes INTEGER NOT NULL, -- 0: the user's tables get no index of ours
  journal_mode  TEXT    NOT NULL, -- before init; remove restores it
  pruned        INTEGER NOT NULL DEFAULT 0 -- the last seq that was pruned
);

CREATE TABLE dbnet_journal (
  seq        INTEGER PRIMARY KEY,
  at         TEXT NOT NULL, -- ISO 8601, UTC
  transition TEXT NOT NULL,
  binding    TEXT NOT NULL, -- JSON
  outcome    TEXT NOT NULL, -- commit or rollback
  violation  TEXT,          -- JSON: constraint and witness
  delays     TEXT           -- JSON: seconds, one for each output inscription
);

-- The last fresh value made of each type.
CREATE TABLE dbnet_fresh (type TEXT PRIMARY KEY, last INTEGER NOT NULL) WITHOUT ROWID;

-- What each idempotency key asked for, and got.
CREATE TABLE dbnet_keys (
  key     TEXT PRIMARY KEY,
  seq     INTEGER NOT NULL,
  request TEXT    NOT NULL,
  result  TEXT    NOT NULL
) WITHOUT ROWID;

-- Bindings that raised an error, and that run has set aside.
CREATE TABLE dbnet_errors (
  transition TEXT NOT NULL,
  binding    TEXT NOT NULL,
  message    TEXT NOT NULL,
  at         TEXT NOT NULL,
  PRIMARY KEY (transition, binding)
) WITHOUT ROWID;
