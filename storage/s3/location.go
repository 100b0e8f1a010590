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

	"github.com/dustin/go-humanize"
)

// location is a parsed s3:// URL.
type location struct {
	bucket, prefix string
	host, region   string
	secure, iam    bool
	partBytes      int64 // 0 lets parts grow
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
		case "part-size":
			size, err := humanize.ParseBytes(value)
			if err != nil || size < 5<<20 || size > 5<<30 {
				return location{}, fmt.Errorf("the S3 parameter part-size must be from 5MiB to 5GiB, not %q", value)
			}
			at.partBytes = int64(size)
		default:
			return location{}, fmt.Errorf("unknown S3 parameter %q; there are endpoint, region, iam and part-size", key)
		}
	}
	return at, nil
}
