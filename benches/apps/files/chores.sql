-- The shell's job, on the database of shop.sql.
UPDATE purchase SET product_id = product_id / 2 + 1 WHERE quantity > 3;
CREATE INDEX purchase_note ON purchase(note);
CREATE INDEX customer_email ON customer(email);
DELETE FROM purchase WHERE day < 30;
VACUUM;
ANALYZE;
SELECT count(*), sum(product_id) FROM purchase;
