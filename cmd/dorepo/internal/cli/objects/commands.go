// Package objects has the commands that deposit, find and retrieve objects.
package objects

import "github.com/spf13/cobra"

// Commands lists them in the order of the help.
func Commands() []*cobra.Command {
	return []*cobra.Command{newPutCommand(), newGetCommand(), newLsCommand(), newShowCommand(), newSearchCommand(), newAttrCommand(), newRmCommand(), newLogCommand()}
}

// HistoryCommands lists those on versions, in the order of the help.
func HistoryCommands() []*cobra.Command {
	return []*cobra.Command{newVersionsCommand(), newRevertCommand(), newUndeleteCommand(), newPublishCommand(), newPurgeCommand()}
}
