package s3

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

func (at location) credentials() (*credentials.Credentials, error) {
	sources := &chain{providers: []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}}
	found := credentials.New(sources)
	if at.iam {
		sources.providers = append(sources.providers, &credentials.IAM{})
		return found, nil
	}
	if _, err := found.GetWithContext(nil); err != nil {
		return nil, fmt.Errorf("%w\nSet AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add iam=true to the location to use the instance's role", err)
	}
	return found, nil
}

// chain takes the first provider that has credentials. If none has, it says
// why, where minio-go's own chain would go on without any.
type chain struct {
	providers []credentials.Provider
	current   credentials.Provider
}

func (c *chain) RetrieveWithCredContext(context *credentials.CredContext) (credentials.Value, error) {
	c.current = nil
	failures := []error{errors.New("no S3 credentials")}
	for _, provider := range c.providers {
		value, err := provider.RetrieveWithCredContext(context)
		if err == nil && value.AccessKeyID != "" && value.SecretAccessKey != "" {
			c.current = provider
			return value, nil
		}
		if !errors.Is(err, fs.ErrNotExist) {
			failures = append(failures, err)
		}
	}
	return credentials.Value{}, errors.Join(failures...)
}

func (c *chain) Retrieve() (credentials.Value, error) { return c.RetrieveWithCredContext(nil) }

func (c *chain) IsExpired() bool { return c.current == nil || c.current.IsExpired() }
