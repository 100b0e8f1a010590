// Package access has the commands that manage users, rights and certificates.
package access

import "github.com/spf13/cobra"

// Commands lists them in the order of the help.
func Commands() []*cobra.Command {
	return []*cobra.Command{newUserCommand(), newRightsCommand(), newCertCommand()}
}
