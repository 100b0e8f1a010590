// Command dorepo is a Digital Object repository server, and its client.
package main

import "github.com/dorepo/dorepo/cmd/dorepo/internal/cli"

// release may be set with -ldflags "-X main.release=v1.2.3".
var release string

func main() { cli.Main(release) }
