-- The tables of shop/models.py, with two orders. The stock is enough for either, and not for both.
CREATE TABLE shop_product (
  id    integer NOT NULL PRIMARY KEY AUTOINCREMENT,
  stock integer unsigned NOT NULL CHECK ("stock" >= 0)
);
CREATE TABLE shop_order (
  id     integer NOT NULL PRIMARY KEY AUTOINCREMENT,
  status varchar(10) NOT NULL,
  total  decimal NOT NULL
);
CREATE TABLE shop_line (
  id         integer NOT NULL PRIMARY KEY AUTOINCREMENT,
  qty        integer unsigned NOT NULL CHECK ("qty" >= 0),
  reserved   bool NOT NULL,
  order_id   bigint NOT NULL REFERENCES shop_order (id) DEFERRABLE INITIALLY DEFERRED,
  product_id bigint NOT NULL REFERENCES shop_product (id) DEFERRABLE INITIALLY DEFERRED
);
CREATE TABLE shop_payment (
  id       integer NOT NULL PRIMARY KEY AUTOINCREMENT,
  ref      varchar(40) NOT NULL,
  at       datetime NOT NULL,
  order_id bigint NOT NULL REFERENCES shop_order (id) DEFERRABLE INITIALLY DEFERRED
);

INSERT INTO shop_product VALUES (1, 2), (2, 1);
INSERT INTO shop_order VALUES (1, 'new', 19.90), (2, 'new', 120.00);
INSERT INTO shop_line VALUES (1, 2, false, 1, 1), (2, 1, false, 2, 1), (3, 1, false, 2, 2);
