package resolver

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

const rootHandle = "0.NA/0.NA"

// ParseRoot reads the sites of a root service from the content of Handle.Net's
// bootstrap_handles file, or of a siteinfo.json or siteinfo.bin.
func ParseRoot(file []byte) ([]*handle.Site, error) {
	var bootstrap struct {
		Handles map[string]struct{ Values []handle.Value }
	}
	err := json.Unmarshal(codec.UTF8(file), &bootstrap)
	if bootstrap.Handles == nil {
		site, err := handle.ParseSite(file)
		if err != nil {
			return nil, fmt.Errorf("the file is neither bootstrap_handles nor a site: %w", err)
		}
		return []*handle.Site{site}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read bootstrap_handles: %w", err)
	}
	records := map[string][]handle.Value{}
	for name, record := range bootstrap.Handles {
		records[handle.Fold(name)] = record.Values
	}
	var sites []*handle.Site
	for queue := []string{handle.Fold(rootHandle)}; len(queue) > 0; queue = queue[1:] {
		for _, v := range handle.Select(records[queue[0]], nil, serviceTypes) {
			if !v.IsSite() {
				queue = append(queue, handle.Fold(string(v.Data)))
				continue
			}
			site, err := handle.UnmarshalSite(v.Data)
			if err != nil {
				return nil, fmt.Errorf("read bootstrap_handles: value %d: %w", v.Index, err)
			}
			sites = append(sites, site)
		}
		delete(records, queue[0]) // so that a loop ends
	}
	if len(sites) == 0 {
		return nil, errors.New("bootstrap_handles gives no HS_SITE for " + rootHandle)
	}
	return sites, nil
}
