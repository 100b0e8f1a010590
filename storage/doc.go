// Package storage has no code of its own. Its subpackages implement the stores
// that package repo declares, and its tests are the conformance suite that all
// of them pass, alone and under a repository.
package storage
