package s3

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"
)

// busyStatuses are those with which a service, or a proxy before it, asks to be tried later.
var busyStatuses = []int{
	http.StatusTooManyRequests, http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout,
}

var wrongRegionCodes = []string{"PermanentRedirect", "IllegalLocationConstraintException", minio.AuthorizationHeaderMalformed, minio.InvalidRegion}

// do makes a request, which must be repeatable. minio-go tries it three times in
// quick succession, which is all that a silent service gets. One that says it is
// busy is given time, and one that names another region for the bucket is believed.
func (s *Store) do(ctx context.Context, request func(*minio.Core) error) error {
	deadline, moved := time.Now().Add(s.patience), false
	for pause := s.patience / 100; ; pause = min(2*pause, s.patience/8) {
		client := s.client.Load()
		err := request(client.Core)
		switch answer, _ := errors.AsType[minio.ErrorResponse](err); {
		case slices.Contains(wrongRegionCodes, answer.Code) && answer.Region != "" && answer.Region != client.region && !moved:
			if err := s.useRegion(answer.Region); err != nil {
				return err
			}
			moved = true
			continue
		case !slices.Contains(busyStatuses, answer.StatusCode) || time.Now().After(deadline):
			return err
		}
		select {
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		case <-time.After(pause/2 + rand.N(pause+1)):
		}
	}
}

// regionalClient signs for one region. Left without one, minio-go would
// ask for the bucket's location, which not every service or policy allows.
type regionalClient struct {
	*minio.Core
	region string
}

func (s *Store) useRegion(region string) error {
	options := *s.clientOptions
	options.Region = region
	client, err := minio.NewCore(s.host, &options)
	if err == nil {
		s.client.Store(&regionalClient{client, region})
	}
	return err
}

func hasCode(err error, code string) bool {
	answer, _ := errors.AsType[minio.ErrorResponse](err)
	return answer.Code == code
}
