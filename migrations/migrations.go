// Package migrations holds the database schema, as numbered SQL files in a
// folder for each dialect. A released file never changes: add the next number,
// to both folders.
package migrations

import "embed"

// Files holds the folders sqlite and postgres.
//
//go:embed sqlite/*.sql postgres/*.sql
var Files embed.FS
