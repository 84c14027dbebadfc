-- name: CreateOrder :exec
INSERT INTO orders (item) VALUES (?);

-- name: CountOrders :one
SELECT count(*) FROM orders WHERE item = ?;
