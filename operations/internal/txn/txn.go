// Package txn writes and reads a transaction as the pairs of a 1037/44 record,
// which are also the parameters of 1037/47.
package txn

import (
	"cmp"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

// MessageType is the type of a record's line.
const MessageType = "misc"

// Pairs returns a transaction's pairs, without those that it has no value for.
func Pairs(t *repo.Transaction) dop.Pairs {
	pairs := make(dop.Pairs, 0, 13+len(t.Attributes))
	pairs.Add("txn_type", string(t.Kind))
	pairs.Add("object_id", t.ObjectID)
	pairs.AddInt("tstamp", t.ID)
	pairs.AddInt("atstamp", t.Stamp)
	if t.Element != "" {
		pairs.Add("elementid", t.Element)
	}
	if t.Creator != "" {
		pairs.Add("creator", t.Creator)
	}
	if t.Created != 0 {
		pairs.AddInt("created", t.Created)
	}
	if t.Modified != 0 {
		pairs.AddInt("modified", t.Modified)
	}
	if t.SHA256 != "" {
		pairs.AddInt("size", t.Size)
		pairs.Add("sha256", t.SHA256)
	}
	for _, text := range [...]dop.Pair{{Key: "actor", Value: t.Actor}, {Key: "change", Value: t.Change}, {Key: "message", Value: t.Message}} {
		if text.Value != "" {
			pairs = append(pairs, text)
		}
	}
	if t.ChangeSize != 0 {
		pairs.AddInt("change_size", t.ChangeSize)
	}
	pairs.AddMap("att", t.Attributes)
	return pairs
}

// Parse reads a transaction. Without an atstamp, its Stamp is its tstamp. The
// Kind is as it came: CNRI's servers also log "comment", which changes nothing.
func Parse(pairs dop.Pairs) (repo.Transaction, error) {
	t := repo.Transaction{
		Kind: repo.Kind(pairs.Get("txn_type")), ObjectID: pairs.Get("object_id"), Element: pairs.Get("elementid"),
		Details: repo.Details{
			Creator: pairs.Get("creator"), SHA256: pairs.Get("sha256"),
			Actor: pairs.Get("actor"), Change: pairs.Get("change"), Message: pairs.Get("message"),
		},
	}
	if t.Kind == "" {
		return t, dop.Errorf(dop.ErrBadRequest, "the transaction has no txn_type")
	}
	for _, number := range [...]struct {
		key  string
		into *int64
	}{{"tstamp", &t.ID}, {"atstamp", &t.Stamp}, {"created", &t.Created}, {"modified", &t.Modified}, {"size", &t.Size}, {"change_size", &t.ChangeSize}} {
		var err error
		if *number.into, err = pairs.Int(number.key, 0); err != nil {
			return t, err
		}
	}
	t.Stamp = cmp.Or(t.Stamp, t.ID)
	if attributes := pairs.Sub("att"); len(attributes) > 0 {
		t.Attributes = attributes.Map()
	}
	return t, nil
}

// Update makes t the record of an element's bytes as they are now. It keeps its place in its change if they are the ones that it logged.
func Update(t *repo.Transaction, stamp int64, now repo.Details) {
	if t.SHA256 == now.SHA256 {
		now.Actor, now.Change, now.Message, now.ChangeSize = t.Actor, t.Change, t.Message, t.ChangeSize
	}
	t.Stamp, t.Details = stamp, now
}
