package idemgrpc

import (
	"encoding/hex"
	"errors"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

func sumOf(t *testing.T, m proto.Message) string {
	t.Helper()
	encoded, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	sum, err := fingerprint("/shop.Orders/Create", m.ProtoReflect().Descriptor(), encoded)
	if err != nil {
		t.Fatal(err)
	}
	return hex.EncodeToString(sum)
}

func pairs(a, b string) *structpb.Struct {
	return &structpb.Struct{Fields: map[string]*structpb.Value{"b": structpb.NewStringValue(b), "a": structpb.NewStringValue(a)}}
}

func inAny(m proto.Message) *anypb.Any {
	a, _ := anypb.New(m)
	return a
}

func TestTheFingerprintIsFrozenWhateverTheOrderOfAMap(t *testing.T) {
	const vector = "41bde5de77248c0573deb9d1a7f596989d9f23db2d12c1cbda0328142eda9cb5" // As in docs/protocol.md.
	wrapped := sumOf(t, inAny(pairs("x", "y")))
	for range 100 {
		if got := sumOf(t, pairs("x", "y")); got != vector || sumOf(t, inAny(pairs("x", "y"))) != wrapped {
			t.Fatalf("got %s, or another for the map in an Any", got)
		}
	}
}

func TestDifferentContentHasDifferentFingerprints(t *testing.T) {
	list := func(a, b float64) proto.Message {
		return &structpb.ListValue{Values: []*structpb.Value{structpb.NewNumberValue(a), structpb.NewNumberValue(b)}}
	}
	seen := map[string]bool{}
	for _, m := range []proto.Message{
		pairs("x", "y"), pairs("y", "x"), inAny(pairs("x", "y")), inAny(pairs("y", "x")), list(1, 2), list(2, 1),
		&fieldmaskpb.FieldMask{Paths: []string{"a", "b"}}, &fieldmaskpb.FieldMask{Paths: []string{"b", "a"}},
		&anypb.Any{TypeUrl: "unknown", Value: []byte{1}}, &anypb.Any{TypeUrl: "unknown", Value: []byte{2}},
		&structpb.Value{}, structpb.NewNumberValue(0), structpb.NewStringValue(""),
	} {
		sum := sumOf(t, m)
		if seen[sum] {
			t.Errorf("%v has the fingerprint of another message", m)
		}
		seen[sum] = true
	}
}

func TestABuildThatLacksAFieldAgreesWithOneThatHasIt(t *testing.T) {
	older := &emptypb.Empty{}
	older.ProtoReflect().SetUnknown([]byte{2 << 3, 9, 1 << 3, 7})
	if sumOf(t, older) != sumOf(t, &timestamppb.Timestamp{Seconds: 7, Nanos: 9}) {
		t.Error("the fingerprints differ")
	}
}

func TestDeepNestingIsRefused(t *testing.T) {
	m := inAny(&emptypb.Empty{})
	for range maxDepth + 1 {
		m = inAny(m)
	}
	encoded, _ := proto.Marshal(m)
	if _, err := fingerprint("", m.ProtoReflect().Descriptor(), encoded); !errors.Is(err, errTooDeep) {
		t.Errorf("got %v", err)
	}
}
