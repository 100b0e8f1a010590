package cnri

import (
	"strings"
	"testing"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo/rights"
)

func TestRulesThatAreReadDifferentlyAreFound(t *testing.T) {
	review := ruleReview{lists: listNames([]byte("# staff\nEditors\n1/a\n\nreading\n1037/5\n")), identify: func(caller string) identity {
		spelling := map[string]string{"1/ann": "1/ann", "1/bob": "1/Bob"}[handle.Fold(caller)]
		return identity{spelling: spelling, exists: spelling != "", outOfReach: strings.HasPrefix(caller, "2/")}
	}}
	for _, c := range []struct {
		element, text string
		kind          Kind
		says          string
	}{
		{text: "# a comment\r\n\r\naccept:1037/5 * *\r\n  reject : *\t1/Bob\naccept:reading Editors \"*\"\naccept:\"\" \"1/a b\"\naccept:1037/* 1/staff-* *"},
		{text: "accept:1037/5,1037/50 * *", kind: Wider, says: "last item"},
		{text: "accept:1037/5 1/ann,1/Bob *", kind: Wider, says: "last item"},
		{text: "reject:1037/5,1037/50 * *", kind: Narrower, says: "last item"},
		{text: "accept:1037/5 * elementid=content", kind: Wider, says: "parameters"},
		{text: "accept:1037/5 2/far elementid=content", kind: Wider, says: "parameters"},
		{text: "reject:1037/5 * elementid=secret", kind: Narrower, says: "parameters"},
		{text: "accept:1037/5 * * # for now", kind: Wider, says: "comment"},
		{text: "accept:1037/5 1/Ann *", kind: Wider, says: "letter case"},
		{text: "accept:1037/5 1/bob *", kind: Wider, says: "letter case"},
		{text: "accept:1037/5 1/Unknown *", kind: Wider, says: "letter case"},
		{text: "accept:1037/5 editors *", kind: Wider, says: "letter case"},
		{text: "accept:1037/Search * *", kind: Wider, says: "letter case"},
		{text: "Reject:* 1/ann *\naccept:* * *", kind: Wider, says: "small letters"},
		{text: "accept:1037/5* * *", kind: Wider, says: "at the end"},
		{text: "accept:* 1/ann* *", kind: Wider, says: "at the end"},
		{text: `accept:* 1/a\ b *`, kind: Wider, says: "backslashes"},
		{text: "accept:*\u00a0* *", kind: Wider, says: "spaces"},
		{text: "\uFEFFaccept:* * *", kind: Wider, says: "byte-order mark"},
		{text: "accept:* 2/far *", kind: Narrower, says: "--root"},
		{text: "accept:* * *\nnonsense", kind: Narrower, says: "does not parse"},
		{element: rights.ListsElement, text: "Editors\n1/ann\nreading\n"},
		{element: rights.ListsElement, text: "Editors\n1/ann,1/Bob\n", kind: Wider, says: "last item"},
		{element: rights.ForwardingElement, text: "accept:1037/5 * * proxy_id=caller"},
		{element: rights.ForwardingElement, text: "accept:1037/5 * 1/x,1/y", kind: Wider, says: "last item"},
	} {
		if c.element == "" {
			c.element = rights.ObjectElement
		}
		found := review.file(c.element, []byte(c.text))
		if c.kind == "" && len(found) > 0 || c.kind != "" && (len(found) != 1 || found[0].Kind != c.kind || !strings.Contains(found[0].Problem, c.says)) {
			t.Errorf("%q gives %q, not %q saying %q", c.text, found, c.kind, c.says)
		}
	}
}
