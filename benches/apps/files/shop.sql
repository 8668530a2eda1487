-- The database that the servers and the shell work on. `scale` is a temporary table, and 1 makes 97 MiB.
CREATE TABLE customer(id INTEGER PRIMARY KEY, name TEXT, email TEXT, country TEXT, about TEXT);
CREATE TABLE product(id INTEGER PRIMARY KEY, title TEXT, category TEXT, cents INTEGER, description TEXT);
CREATE TABLE purchase(
  id INTEGER PRIMARY KEY, customer_id INTEGER REFERENCES customer(id), product_id INTEGER REFERENCES product(id),
  quantity INTEGER, day INTEGER, note TEXT);
CREATE TABLE review(id INTEGER PRIMARY KEY, product_id INTEGER REFERENCES product(id), stars INTEGER, body TEXT);

CREATE TEMP TABLE size AS
SELECT cast(100000 * value AS INTEGER) AS customers, cast(30000 * value AS INTEGER) AS products,
       cast(600000 * value AS INTEGER) AS purchases
FROM scale;

INSERT INTO customer
SELECT value, 'Customer ' || value, lower(hex(substr(sha3(value), 1, 6))) || '@example.com',
       'Country ' || (value * value % 1009 % 40), hex(sha3(value, 512))
FROM size, generate_series(1, customers);

INSERT INTO product
SELECT value, 'Product ' || hex(substr(sha3(value), 1, 5)), 'Category ' || (value * value % 1013 % 60),
       100 + value * 7919 % 20000, replace(hex(sha3(value, 512)) || hex(sha3(-value, 512)), '0', ' ')
FROM size, generate_series(1, products);

INSERT INTO purchase
SELECT value, 1 + value * value % 15485863 % customers, 1 + value * value % 32452843 % products, 1 + value % 5,
       (value - 1) * 365 / purchases, hex(sha3(value))
FROM size, generate_series(1, purchases);

CREATE INDEX purchase_customer ON purchase(customer_id);
CREATE INDEX purchase_product ON purchase(product_id);
CREATE INDEX purchase_day ON purchase(day);
CREATE INDEX product_category ON product(category);
