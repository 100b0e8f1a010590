package web

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
)

type parameter struct {
	Ref      string `json:"$ref"`
	Name, In string
}

type description struct {
	Paths      map[string]map[string]json.RawMessage
	Components struct {
		Parameters map[string]parameter
		Schemas    map[string]struct{ Properties map[string]json.RawMessage }
	}
}

func TestOpenAPIDescribesTheRoutes(t *testing.T) {
	w := newWorld(t)
	file := decode[description](w.stranger.get(openAPIPath).is(200).has("Content-Type", "application/json"))

	described, served := map[string][]string{}, map[string][]string{}
	for address, item := range file.Paths {
		var shared []parameter
		if raw, found := item["parameters"]; found {
			must(t, json.Unmarshal(raw, &shared))
			delete(item, "parameters")
		}
		for method, raw := range item {
			var operation struct{ Parameters []parameter }
			must(t, json.Unmarshal(raw, &operation))
			var names []string
			for _, p := range slices.Concat(shared, operation.Parameters) {
				if p.Ref != "" {
					p = file.Components.Parameters[path.Base(p.Ref)]
				}
				if p.In != "path" && p.In != "header" {
					names = append(names, p.Name)
				}
			}
			described[strings.ToUpper(method)+" "+address] = slices.Sorted(slices.Values(names))
		}
	}
	for _, route := range w.site.routes {
		if !strings.HasPrefix(route.path, consolePath) {
			served[route.method+" "+route.path] = slices.Sorted(slices.Values(route.params))
		}
	}
	equal(t, "what is described", fmt.Sprint(described), fmt.Sprint(served))

	bodies := map[string]reflect.Type{
		"Object": reflect.TypeFor[objectJSON](), "Element": reflect.TypeFor[elementJSON](), "List": reflect.TypeFor[listJSON](),
		"Created": reflect.TypeFor[createdJSON](), "Stored": reflect.TypeFor[storedJSON](),
		"Change": reflect.TypeFor[changeJSON](), "Problem": reflect.TypeFor[problem](),
		"History": reflect.TypeFor[historyJSON](), "Version": reflect.TypeFor[versionJSON](), "Delta": reflect.TypeFor[deltaJSON](),
		"Purged": reflect.TypeFor[purgedJSON](), "Usage": reflect.TypeFor[usageJSON](),
	}
	equal(t, "the number of schemas", len(file.Components.Schemas), len(bodies))
	for name, body := range bodies {
		var fields []string
		for _, field := range reflect.VisibleFields(body) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				fields = append(fields, name)
			}
		}
		slices.Sort(fields)
		equal(t, name, fmt.Sprint(slices.Sorted(maps.Keys(file.Components.Schemas[name].Properties))), fmt.Sprint(fields))
	}
}
