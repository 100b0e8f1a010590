package web

import (
	"cmp"
	"io"
	"iter"

	"github.com/dorepo/dorepo/operations"
)

// unzipIfAsked makes the one file of the deposit form the change's zip, if its
// fields unzip or charset say so. Call done once the change has been made.
func unzipIfAsked(change *operations.Change) (done func()) {
	unzip, charset := change.Attributes["unzip"], change.Attributes["charset"]
	if unzip+charset == "" || change.Files == nil {
		return func() {}
	}
	delete(change.Attributes, "unzip")
	delete(change.Attributes, "charset")
	next, done := iter.Pull2(change.Files)
	change.Zip, change.Charset, change.Files = &soleFile{next: next}, charset, nil
	return done
}

// soleFile reads a form's first file, and fails unless it is the only one.
type soleFile struct {
	next func() (operations.File, error, bool)
	body io.Reader
}

func (f *soleFile) Read(p []byte) (int, error) {
	const advice = "to unpack a zip, choose that one file alone"
	if f.body == nil {
		file, err, _ := f.next()
		if f.body = file.Body; err != nil || f.body == nil {
			return 0, cmp.Or(err, badRequest(advice))
		}
	}
	n, err := f.body.Read(p)
	if err == io.EOF {
		if _, err, more := f.next(); more {
			return n, cmp.Or(err, badRequest(advice))
		}
	}
	return n, err
}
