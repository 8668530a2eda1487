// @ts-check
// The site of shop.py on Node, with one connection and statements that are prepared once.
const db = require("better-sqlite3")("work.db");

const purchases = db.prepare(`
  SELECT day, title, quantity FROM purchase JOIN product ON product.id = product_id
  WHERE customer_id = ? ORDER BY day DESC, purchase.id`);
const products = db.prepare("SELECT title, cents FROM product WHERE category = ? ORDER BY cents, id LIMIT 25 OFFSET 25");
const sales = db.prepare(`
  SELECT country, sum(quantity * cents) AS sales
  FROM purchase JOIN customer ON customer.id = customer_id JOIN product ON product.id = product_id
  WHERE day BETWEEN ? AND ? GROUP BY country`);
const addReview = db.prepare("INSERT INTO review VALUES (?, ?, ?, ?)");

/** @type {Record<string, (...numbers: number[]) => unknown>} */
const pages = {
  customer: (number) => purchases.all(number),
  category: (number) => products.all(`Category ${number}`),
  report: (day) => sales.all(day, day + 13),
  review: (number, product) => addReview.run(number, product, number % 5, "Good. ".repeat(40)).changes,
};

require("node:http")
  .createServer((request, response) => {
    const [, page, ...numbers] = (request.url ?? "").split("/");
    response.setHeader("Content-Type", "application/json");
    response.end(JSON.stringify(pages[page](...numbers.map(Number))));
  })
  .listen("socket");

// A normal exit, at which sqalloc prints its report.
process.on("SIGINT", () => process.exit());
