package operations

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/repo"
)

const (
	maxCertificateBytes = 16 << 10
	// maxCertificates bounds the look-ups of issuers that one request can cause.
	maxCertificates = 100
)

// credentialsFile is the content of the credentialsElement.
type credentialsFile struct {
	XMLName      xml.Name           `xml:"docerts"`
	Certificates []storedCredential `xml:"certificate"`
}

type storedCredential struct {
	Hex string `xml:"x509"`
}

// parseCredentials returns the stored certificates that can be read and have not expired.
func parseCredentials(data []byte, now time.Time) ([]*dop.Certificate, error) {
	if len(bytes.TrimSpace(data)) == 0 {
		return nil, nil
	}
	var file credentialsFile
	if err := xml.Unmarshal(data, &file); err != nil {
		return nil, fmt.Errorf("%w: the element %s is not a list of certificates: %w", repo.ErrInvalid, credentialsElement, err)
	}
	var certificates []*dop.Certificate
	for _, stored := range file.Certificates {
		der, err := hex.DecodeString(strings.Join(strings.Fields(stored.Hex), ""))
		if err != nil {
			continue
		}
		if certificate, err := dop.ParseCertificate(der); err == nil && !now.After(certificate.NotAfter) {
			certificates = append(certificates, certificate)
		}
	}
	return certificates, nil
}

func upperHex(data []byte) string { return fmt.Sprintf("%X", data) }

func (s *Service) verifyCertificate(ctx context.Context, certificate *dop.Certificate, subject string) error {
	if s.options.Directory == nil {
		return dop.Errorf(dop.ErrCannotLocate, "this server cannot look up the keys of an issuer")
	}
	return certificate.Verify(ctx, s.options.Directory, s.repo.Case(), subject, time.Now())
}

// credentials returns an object's certificates that are valid now. They are
// checked again, since issuers withdraw keys and owners can write the element.
func (s *Service) credentials(ctx context.Context, object *repo.Object) ([]*dop.Certificate, error) {
	data, err := s.readSmall(ctx, object, credentialsElement)
	if err != nil {
		return nil, err
	}
	certificates, err := parseCredentials(data, time.Now())
	return slices.DeleteFunc(certificates[:min(len(certificates), maxCertificates)], func(certificate *dop.Certificate) bool {
		return s.verifyCertificate(ctx, certificate, object.ID) != nil
	}), err
}

func (s *Service) serveGetCredentials(ctx context.Context, task *Task, call *dop.Call) error {
	certificates, err := s.credentials(ctx, task.Access.Object)
	if err != nil {
		return err
	}
	list := "<credentials/>\n"
	if len(certificates) > 0 {
		list = "<credentials>"
		for _, certificate := range certificates {
			list += "<certificate>" + upperHex(certificate.Raw) + "</certificate>"
		}
		list += "</credentials>\n"
	}
	_, err = io.WriteString(call, list)
	return err
}

func (s *Service) serveAddCredential(ctx context.Context, task *Task, call *dop.Call) error {
	data, err := io.ReadAll(io.LimitReader(call, maxCertificateBytes+1))
	if err != nil {
		return err
	}
	if len(data) > maxCertificateBytes {
		return dop.Errorf(dop.ErrBadRequest, "the certificate is larger than the limit of %d bytes", maxCertificateBytes)
	}
	added, err := dop.ParseCertificate(data)
	if err != nil {
		return err
	}
	if err := s.verifyCertificate(ctx, added, task.Access.Object.ID); err != nil {
		return err
	}
	return s.edit(ctx, task, credentialsElement, func(old []byte) ([]byte, error) {
		kept, err := parseCredentials(old, time.Now())
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(kept, func(c *dop.Certificate) bool { return bytes.Equal(c.Raw, added.Raw) }) {
			kept = append(kept, added)
		}
		if len(kept) > maxCertificates {
			return nil, dop.Errorf(dop.ErrBadRequest, "the object already has the limit of %d certificates", maxCertificates)
		}
		var file credentialsFile
		for _, certificate := range kept {
			file.Certificates = append(file.Certificates, storedCredential{upperHex(certificate.Raw)})
		}
		return xml.Marshal(file)
	})
}
