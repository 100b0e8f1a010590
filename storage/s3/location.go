package s3

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// location is a parsed s3:// URL.
type location struct {
	bucket, prefix string
	host, region   string
	secure, iam    bool
}

func parseLocation(text string) (location, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "s3" || u.Host == "" {
		return location{}, errors.New("an S3 location has the form s3://BUCKET[/PATH]?endpoint=URL&region=R")
	}
	if u.User != nil {
		return location{}, errors.New("an S3 location takes no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	at := location{
		bucket: u.Host, prefix: strings.TrimPrefix(path.Join("/", u.Path, "elements"), "/") + "/",
		host: "s3.amazonaws.com", secure: true,
		region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1"),
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return location{}, fmt.Errorf("the S3 location's parameters: %w", err)
	}
	for key := range query {
		switch value := query.Get(key); key {
		case "endpoint":
			endpoint, err := url.Parse(value)
			if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" || strings.Trim(endpoint.Path, "/") != "" {
				return location{}, fmt.Errorf("the S3 endpoint %q must be http://HOST[:PORT] or https://HOST[:PORT]", value)
			}
			at.host, at.secure = endpoint.Host, endpoint.Scheme == "https"
		case "region":
			at.region = value
		case "iam":
			if at.iam, err = strconv.ParseBool(value); err != nil {
				return location{}, fmt.Errorf("the S3 parameter iam must be true or false, not %q", value)
			}
		default:
			return location{}, fmt.Errorf("unknown S3 parameter %q; there are endpoint, region and iam", key)
		}
	}
	return at, nil
}

func (at location) credentials() (*credentials.Credentials, error) {
	providers := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	if at.iam {
		return credentials.NewChainCredentials(append(providers, &credentials.IAM{})), nil
	}
	chain := credentials.NewChainCredentials(providers)
	if found, err := chain.GetWithContext(nil); err != nil || found.AccessKeyID == "" {
		return nil, errors.New("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
			"or add iam=true to the location to use the instance's role")
	}
	return chain, nil
}
