package idemgrpc_test

import (
	"context"
	"database/sql"
	"fmt"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemgrpc"
	"github.com/onceward/onceward/sqlitestore"
)

func Example() {
	ctx, db := context.Background(), must(sql.Open("sqlite", ":memory:"))
	defer db.Close()
	db.SetMaxOpenConns(1)
	must(db.Exec("CREATE TABLE orders (id INTEGER PRIMARY KEY)"))
	store := sqlitestore.New(db)
	check(store.Migrate(ctx))
	guard := must(idem.New(store, idem.Config{Scope: idem.SingleCaller}))

	once := must(idemgrpc.New(guard, idemgrpc.Config{Scope: func(context.Context) (string, error) { return "shop", nil }}))
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(once.Unary), grpc.ChainStreamInterceptor(once.Stream))
	register(server, func(ctx context.Context, _ *structpb.Struct) (*structpb.Value, error) {
		tx, err := guard.Tx(ctx)
		if err != nil {
			return nil, err
		}
		var id float64
		err = tx.QueryRowContext(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&id)
		return structpb.NewNumberValue(id), err
	})
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()

	conn := must(grpc.Dial(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer func() { _ = conn.Close() }()
	ctx = metadata.AppendToOutgoingContext(ctx, "idempotency-key", "key-1")
	for _, item := range []string{"tea", "tea", "milk"} {
		var order structpb.Value
		var header metadata.MD
		err := conn.Invoke(ctx, create, must(structpb.NewStruct(map[string]any{"item": item})), &order, grpc.Header(&header))
		fmt.Println(status.Code(err), order.GetNumberValue(), header["idempotent-replayed"])
	}
	// Output:
	// OK 1 []
	// OK 1 [true]
	// InvalidArgument 0 []
}
