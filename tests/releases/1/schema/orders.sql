CREATE TABLE Customer (name TEXT NOT NULL PRIMARY KEY, credit INTEGER NOT NULL);
CREATE TABLE Stock (item TEXT NOT NULL PRIMARY KEY, price INTEGER NOT NULL, quantity INTEGER NOT NULL);
CREATE TABLE Orders (
  id       INTEGER PRIMARY KEY,
  customer TEXT    NOT NULL REFERENCES Customer (name),
  item     TEXT    NOT NULL REFERENCES Stock (item),
  quantity INTEGER NOT NULL CHECK (quantity > 0),
  status   TEXT    NOT NULL DEFAULT 'pending'
);
CREATE TABLE Invoice (
  number   INTEGER PRIMARY KEY,
  order_id INTEGER NOT NULL UNIQUE REFERENCES Orders (id),
  amount   INTEGER NOT NULL
);

INSERT INTO Customer VALUES ('ann', 500), ('bob', 60), ('cho', 300);
INSERT INTO Stock VALUES ('lamp', 40, 5), ('desk', 150, 1), ('pen', 2, 100);
INSERT INTO Orders (customer, item, quantity) VALUES
  ('ann', 'desk', 1),
  ('cho', 'desk', 1), -- the only desk is gone by now
  ('bob', 'lamp', 2), -- more than bob's credit
  ('bob', 'pen', 10),
  ('cho', 'lamp', 3);
