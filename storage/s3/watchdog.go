package s3

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"time"
)

// watchdog fails a request that makes no progress, however long it may take in all.
type watchdog struct {
	next    http.RoundTripper
	timeout time.Duration
}

type patienceKey struct{}

// withPatience gives the requests made under ctx longer than the usual timeout.
func withPatience(ctx context.Context, extra time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, extra)
}

func (w *watchdog) RoundTrip(request *http.Request) (*http.Response, error) {
	extra, _ := request.Context().Value(patienceKey{}).(time.Duration)
	timeout := w.timeout + extra
	ctx, cancel := context.WithCancelCause(request.Context())
	expire := func() { cancel(fmt.Errorf("the S3 service made no progress for %v", timeout)) }

	sending := time.AfterFunc(timeout, expire)
	sent := &sentBody{ReadCloser: request.Body, timer: sending, timeout: timeout}
	request = request.WithContext(ctx)
	if request.Body != nil && request.Body != http.NoBody {
		request.Body = sent
	}
	response, err := w.next.RoundTrip(request)
	sending.Stop()
	if err != nil {
		cancel(nil)
		return nil, err
	}
	receiving := time.AfterFunc(timeout, expire)
	receiving.Stop()
	response.Body = &receivedBody{body: response.Body, timer: receiving, timeout: timeout, cancel: cancel}
	return response, nil
}

// sentBody counts each read as progress: the bytes before it have been sent.
type sentBody struct {
	io.ReadCloser
	timer   *time.Timer
	timeout time.Duration
}

func (b *sentBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.timeout)
	return b.ReadCloser.Read(p)
}

// receivedBody runs the timer only during a read: a slow reader is not the service's fault.
type receivedBody struct {
	body    io.ReadCloser
	timer   *time.Timer
	timeout time.Duration
	cancel  context.CancelCauseFunc
}

func (b *receivedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.timeout)
	defer b.timer.Stop()
	return b.body.Read(p)
}

func (b *receivedBody) Close() error {
	defer b.cancel(nil)
	return b.body.Close()
}
