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
