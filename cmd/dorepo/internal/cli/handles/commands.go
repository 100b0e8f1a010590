// Package handles has the commands that resolve and manage handles.
package handles

import "github.com/spf13/cobra"

// Commands lists them in the order of the help.
func Commands() []*cobra.Command {
	return []*cobra.Command{newResolveCommand(), newHandleCommand()}
}
