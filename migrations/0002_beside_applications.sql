-- Format 2: what a net needs beside a running application.

-- Bindings whose last firing changed nothing. While the row is there, another such firing is not journalled.
CREATE TABLE dbnet_parked (
  transition TEXT    NOT NULL,
  binding    TEXT    NOT NULL, -- JSON: the input variables
  seq        INTEGER NOT NULL, -- of that firing
  at         TEXT    NOT NULL,
  violation  TEXT,             -- JSON, if it was rolled back
  PRIMARY KEY (transition, binding)
) WITHOUT ROWID;

-- The rows that writers have lately changed, for the workers to hear of. Triggers fill it, and only while one listens.
CREATE TABLE dbnet_feed (
  seq    INTEGER PRIMARY KEY,
  source TEXT,    -- the table
  added  INTEGER, -- 0: the row was removed, or may have been
  v1, v2, v3, v4, v5, v6 -- the columns that the net reads; more go on in the next row
);

-- The workers that read the feed. One that dies leaves its row, and the feed then stops at `until`.
CREATE TABLE dbnet_listeners (
  id    INTEGER PRIMARY KEY,
  until INTEGER NOT NULL -- it has missed nothing while the feed's last seq is below this
);

-- 0: view places are not stored as views.
ALTER TABLE dbnet_net ADD COLUMN views INTEGER NOT NULL DEFAULT 1;
-- JSON: for each table that the net names, the lists of columns that it has had. Positional atoms keep to them.
ALTER TABLE dbnet_net ADD COLUMN layouts TEXT NOT NULL DEFAULT '{}';
-- The `schema_version` at which the engine's views, indexes and triggers were last known to be whole.
ALTER TABLE dbnet_net ADD COLUMN whole_at INTEGER;
-- 1 while `migrate -- COMMAND` has taken them off. If nobody holds the lock on FILE-migrating, it has died.
ALTER TABLE dbnet_net ADD COLUMN paused INTEGER NOT NULL DEFAULT 0;

-- JSON: the text of each module that the net uses, by its path from the net's folder.
ALTER TABLE dbnet_net ADD COLUMN modules TEXT NOT NULL DEFAULT '{}';

-- Who fired, where the caller had a name.
ALTER TABLE dbnet_journal ADD COLUMN fired_by TEXT;

-- The firings that hold each value of a named type. It is filled a few hundred firings at a time.
CREATE TABLE dbnet_cases (
  type  TEXT    NOT NULL,
  value         NOT NULL,
  seq   INTEGER NOT NULL,
  PRIMARY KEY (type, value, seq)
) WITHOUT ROWID;
-- The variables that it is filled from. Those of transitions that are gone stay, as their firings do.
CREATE TABLE dbnet_case_variables (
  transition TEXT NOT NULL,
  variable   TEXT NOT NULL,
  type       TEXT NOT NULL,
  PRIMARY KEY (transition, variable)
) WITHOUT ROWID;
-- The last seq that it has.
ALTER TABLE dbnet_net ADD COLUMN cased INTEGER NOT NULL DEFAULT 0;
