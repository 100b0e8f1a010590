package logging

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

func TestEveryLineArrivesInOrderWithoutAFlush(t *testing.T) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer writer.Close()
	log, _, err := New(writer, "auto", "info")
	if err != nil {
		t.Fatal(err)
	}
	const count = 3000
	go func() {
		for i := range count {
			log.Debug().Msg("left out")
			log.Info().Int("n", i).Msg("two\nlines")
		}
	}()
	defer time.AfterFunc(time.Minute, func() { writer.Close() }).Stop()
	lines := bufio.NewScanner(reader)
	for i := range count {
		if !lines.Scan() || !strings.HasPrefix(lines.Text(), fmt.Sprintf(`{"level":"info","n":%d,`, i)) {
			t.Fatalf("line %d is %q", i, lines.Text())
		}
	}
}
