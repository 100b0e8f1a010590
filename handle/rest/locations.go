package rest

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/internal/codec"
)

const (
	typeLocations = "10320/loc"
	maxWishes     = 32 // from each of the query and the Accept headers
)

// locations is a 10320/loc value: places to choose from, and how to choose.
type locations struct {
	chooseBy string
	list     []location
}

// location holds the attributes of one place. Its href is fit to redirect to.
type location map[string]string

// parseLocations is lenient, since hand-written values often leave & unescaped.
func parseLocations(data []byte, name string) (all locations, err error) {
	decoder := xml.NewDecoder(bytes.NewReader(codec.UTF8(data)))
	decoder.Strict = false
	// A value is UTF-8, whatever the file that it was pasted from declared.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	template := strings.NewReplacer("{hdl}", strings.ReplaceAll(handle.PathEscape(name), "/", "%2F"), "{hdl:path}", handle.PathEscape(name))
	const maxTemplateUses = 4
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return locations{}, err
		}
		element, isStart := token.(xml.StartElement)
		if !isStart {
			continue
		}
		place := location{}
		for _, attribute := range element.Attr {
			place[attribute.Name.Local] = attribute.Value
		}
		switch handle.Fold(element.Name.Local) {
		case "locations":
			all.chooseBy = cmp.Or(place["choose_by"], place["chooseby"])
		case "location":
			if pattern := place["href_template"]; place["href"] == "" && strings.Count(pattern, "{hdl") <= maxTemplateUses {
				place["href"] = template.Replace(pattern)
			}
			if place["href"] = strings.TrimSpace(place["href"]); isDestination(place["href"]) {
				all.list = append(all.list, place)
			}
		}
	}
}

func (l location) number(attribute string, absent float64) float64 {
	n, err := strconv.ParseFloat(strings.TrimSpace(l[attribute]), 32)
	if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
		return absent
	}
	return max(n, 0)
}

func (l location) status() int {
	if status, _ := strconv.Atoi(l["http_sc"]); slices.Contains([]int{301, 303, 307, 308}, status) {
		return status
	}
	return http.StatusFound
}

func (l location) serves(address netip.Addr) bool {
	for text := range strings.SplitSeq(l["addresses"], ",") {
		text = strings.TrimSpace(text)
		if network, err := netip.ParsePrefix(text); err == nil && network.Contains(address) || text == address.String() {
			return true
		}
	}
	return false
}

// wishes is what a request says about the location that it wants.
type wishes struct {
	attributes []string // NAME:VALUE, the most important first
	country    string
	address    netip.Addr
}

func wishesOf(r *http.Request, query url.Values) wishes {
	w := wishes{country: query.Get("country"), address: clientAddress(r)}
	w.attributes = slices.Clone(query["locatt"][:min(len(query["locatt"]), maxWishes)])
	types := preferences(r.Header.Get("Accept"))
	switch {
	case len(types) == 0 || types[0] == "*/*":
		w.attributes = append(w.attributes, "http_role:no_conneg")
	case types[0] == "text/html" || types[0] == "application/xhtml+xml":
		w.attributes = append(w.attributes, "http_role:browser", "ctype:text/html", "media-type:text/html")
	default:
		for _, mediaType := range types {
			w.attributes = append(w.attributes, "ctype:"+mediaType, "media-type:"+mediaType)
		}
		w.attributes = append(w.attributes, "http_role:conneg")
	}
	for _, language := range preferences(r.Header.Get("Accept-Language")) {
		w.attributes = append(w.attributes, "language:"+language)
	}
	return w
}

// preferences returns what an Accept header lists, the most wanted first.
func preferences(header string) (wanted []string) {
	quality := map[string]float64{}
	for entry := range strings.SplitSeq(handle.Fold(strings.ReplaceAll(header, " ", "")), ",") {
		name, _, _ := strings.Cut(entry, ";")
		q := 1.0
		if _, text, found := strings.Cut(entry, ";q="); found {
			q, _ = strconv.ParseFloat(text, 64)
		}
		if name != "" && q > 0 && len(wanted) < maxWishes {
			wanted, quality[name] = append(wanted, name), q
		}
	}
	slices.SortStableFunc(wanted, func(a, b string) int { return cmp.Compare(quality[b], quality[a]) })
	return wanted
}

// choose narrows the list by each method in turn, skipping one that would leave nothing.
func (all locations) choose(w wishes) location {
	list := all.list
	narrow := func(keep func(location) bool) {
		kept := slices.DeleteFunc(slices.Clone(list), func(l location) bool { return !keep(l) })
		if len(kept) > 0 {
			list = kept
		}
	}
	const maxMethods = 8
	for _, method := range strings.SplitN(cmp.Or(all.chooseBy, "locatt,address,country,score"), ",", maxMethods) {
		switch handle.Fold(strings.TrimSpace(method)) {
		case "locatt":
			for _, wish := range w.attributes {
				name, value, hasValue := strings.Cut(wish, ":")
				narrow(func(l location) bool {
					have, has := l[strings.TrimSpace(name)]
					return has && (!hasValue || strings.EqualFold(have, value))
				})
			}
		case "address":
			narrow(func(l location) bool { return l.serves(w.address) })
		case "country":
			if w.country != "" {
				narrow(func(l location) bool { return strings.EqualFold(strings.TrimSpace(l["country"]), w.country) })
			}
		case "score":
			best := slices.MaxFunc(list, func(a, b location) int { return cmp.Compare(a.number("score", 0), b.number("score", 0)) })
			narrow(func(l location) bool { return l.number("score", 0) == best.number("score", 0) })
		case "weighted":
			return pickByWeight(list)
		}
	}
	return pickByWeight(list)
}

func pickByWeight(list []location) location {
	total := 0.0
	for _, l := range list {
		total += l.number("weight", 1)
	}
	point := rand.Float64() * total
	for _, l := range list {
		if point -= l.number("weight", 1); point < 0 {
			return l
		}
	}
	return list[rand.IntN(len(list))]
}
