package rest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
	"github.com/dorepo/dorepo/handle/wire"
)

func (c *call) getHandle() error {
	indexes, badIndex := parseIndexes(c.query)
	publicOnly, badPublic := flagBit(c.query, "publicOnly", wire.PublicOnly, c.who.Handle == "")
	authoritative, badAuth := flagBit(c.query, "auth", wire.Authoritative, false)
	if err := cmp.Or(badIndex, badPublic, badAuth); err != nil {
		return err
	}
	query, flags := wire.Query{Name: c.name, Indexes: indexes, Types: c.query["type"]}, wire.Recursive|publicOnly|authoritative
	values, err := c.Server.Resolve(c.r.Context(), c.who, query, flags)
	if wire.CodeOf(err) == wire.CodeNotAuthorized && !c.query.Has("publicOnly") {
		// Being logged in must not hide what a stranger would see.
		values, err = c.Server.Resolve(c.r.Context(), c.who, query, flags|wire.PublicOnly)
	}
	code := wire.CodeOf(err)
	if err != nil && code != wire.CodeValueNotFound {
		return err
	}
	c.send(http.StatusOK, result{Code: code, Handle: c.name, Values: append([]handle.Value{}, values...)})
	return nil
}

func (c *call) putHandle() error {
	overwrite, badOverwrite := flagBit(c.query, "overwrite", wire.Overwrite, c.r.Method == http.MethodPut)
	mint, badMint := flagBit(c.query, "mintNewSuffix", wire.Mint, false)
	values, badBody := c.readValues()
	if err := cmp.Or(badOverwrite, badMint, badBody); err != nil {
		return err
	}
	var replaced bool
	var err error
	name := c.name
	if !c.query.Has("index") {
		name, replaced, err = c.Server.Create(c.r.Context(), c.who, name, values, overwrite|mint)
	} else if err = c.checkIndexes(values); err == nil {
		replaced, err = c.Server.Add(c.r.Context(), c.who, name, values, overwrite)
	}
	if err != nil {
		return err
	}
	status := http.StatusOK
	if !replaced {
		status = http.StatusCreated
		c.w.Header().Set("Location", "/api/handles/"+handle.PathEscape(name))
	}
	c.send(status, result{Code: wire.CodeSuccess, Handle: name})
	return nil
}

func (c *call) checkIndexes(values []handle.Value) error {
	if c.query.Get("index") == "various" {
		return nil
	}
	named, err := parseIndexes(c.query)
	if err != nil {
		return err
	}
	var sent []uint32
	for _, v := range values {
		sent = append(sent, v.Index)
	}
	slices.Sort(named)
	slices.Sort(sent)
	if !slices.Equal(slices.Compact(named), slices.Compact(sent)) {
		return badRequest("the indexes in the URL differ from those in the body; index=various takes any")
	}
	return nil
}

func (c *call) mediaType() string {
	mediaType, _, _ := mime.ParseMediaType(c.r.Header.Get("Content-Type"))
	return mediaType
}

func (c *call) readBody() ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, c.MaxBodyBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, err
	} else if err != nil {
		return nil, badRequest("the body was cut off or damaged: %.300v", err)
	}
	if body = codec.UTF8(body); !utf8.Valid(body) {
		return nil, badRequest("the body is not UTF-8")
	}
	return bytes.TrimSpace(body), nil
}

// readValues takes an array of values, an object with "values", or one value.
func (c *call) readValues() (values []handle.Value, err error) {
	// Insisting on this type is also what keeps another site's forms out.
	if c.mediaType() != "application/json" {
		return nil, badRequest("the Content-Type must be application/json")
	}
	body, err := c.readBody()
	if err != nil {
		return nil, err
	}
	var record struct {
		Handle string          `json:"handle"`
		Values []handle.Value  `json:"values"`
		Data   json.RawMessage `json:"data"`
	}
	if bytes.HasPrefix(body, []byte("[")) {
		err = json.Unmarshal(body, &record.Values)
	} else if err = json.Unmarshal(body, &record); err == nil && record.Values == nil && record.Data != nil {
		record.Values = make([]handle.Value, 1)
		err = json.Unmarshal(body, &record.Values[0])
	}
	if err == nil { // of a key that comes twice, Unmarshal has kept only the last
		_, err = jsontext.NewDecoder(bytes.NewReader(body), jsontext.AllowInvalidUTF8(true)).ReadValue()
	}
	switch {
	case err != nil:
		return nil, badRequest("the body is not valid: %.300v", err)
	case record.Values == nil:
		return nil, badRequest(`the body must be an array of values, an object with "values", or one value`)
	case record.Handle != "" && handle.Fold(record.Handle) != handle.Fold(c.name):
		return nil, badRequest("the body is for another handle than the URL names")
	}
	return record.Values, nil
}

func (c *call) deleteHandle() error {
	indexes, err := parseIndexes(c.query)
	switch {
	case err != nil:
	case c.query.Has("type"):
		err = badRequest("values are removed by index, not by type")
	case len(indexes) > 0:
		err = c.Server.Remove(c.r.Context(), c.who, c.name, indexes)
	default:
		err = c.Server.Delete(c.r.Context(), c.who, c.name)
	}
	if err == nil {
		c.send(http.StatusOK, result{Code: wire.CodeSuccess, Handle: c.name})
	}
	return err
}
