package terminal

import (
	"bytes"
	"strings"
	"testing"
)

func TestCopyToTerminal(t *testing.T) {
	long := "x" + strings.Repeat("語", 5000)
	for text, want := range map[string]string{
		"": "", "a\tb\r\nc": "a\tb\nc\n", "\x1b[0m\rx\xff\n": `\x1b[0m\rx\xff` + "\n", long + "\n": long + "\n",
	} {
		var out bytes.Buffer
		if err := Copy(&out, strings.NewReader(text)); err != nil || out.String() != want {
			t.Fatalf("got %.300q, %v; want %.300q", out.String(), err, want)
		}
	}
	if err := Copy(&bytes.Buffer{}, strings.NewReader("PK\x03\x04\x00")); err == nil {
		t.Fatal("binary data went to the terminal")
	}
}
