CREATE TABLE Driver (id INTEGER PRIMARY KEY, plate TEXT NOT NULL UNIQUE);
CREATE TABLE Booking (
  id        INTEGER PRIMARY KEY,
  passenger TEXT NOT NULL,
  km        REAL NOT NULL CHECK (km > 0),
  booked_at TEXT NOT NULL,
  status    TEXT NOT NULL CHECK (status IN ('waiting', 'riding', 'done', 'cancelled'))
);
CREATE TABLE Ride (
  booking INTEGER PRIMARY KEY REFERENCES Booking (id),
  driver  INTEGER NOT NULL REFERENCES Driver (id),
  fare    REAL    NOT NULL
);

WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :drivers)
INSERT INTO Driver SELECT i, 'TX-' || (100 + i) FROM n;
