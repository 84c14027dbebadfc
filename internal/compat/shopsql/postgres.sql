-- name: CreateOrder :exec
INSERT INTO orders (item) VALUES ($1);

-- name: CountOrders :one
SELECT count(*) FROM orders WHERE item = $1;
