// Package admin has the commands that run and look after a server.
package admin

import "github.com/spf13/cobra"

// Commands lists them in the order of the help.
func Commands(version string) []*cobra.Command {
	return []*cobra.Command{newServeCommand(version), newConsoleCommand(), newMirrorCommand(), newMigrateCommand(), newVerifyCommand(), newBackupCommand(), newRestoreCommand()}
}
