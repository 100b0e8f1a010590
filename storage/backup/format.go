// Package backup writes a whole repository as a zstd tar that is useful without
// dorepo, and loads one into an empty repository. docs/backup.md describes the format.
package backup

import (
	_ "embed"
	"errors"
	"io"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/repo"
)

const (
	formatName    = "dorepo backup"
	formatVersion = 2
	// root holds everything, so that unpacking makes one folder.
	root = "dorepo-backup/"
)

// The files and folders of an archive, in the order in which they come.
const (
	readmeFile    = "README.txt"
	manifestFile  = "manifest.json"
	serverFolder  = "server/"
	stateFile     = "state.jsonl"
	objectsFile   = "objects.jsonl"
	handlesFile   = "handles.jsonl"
	logFile       = "log.jsonl"
	elementsFile  = "elements.jsonl"
	objectsFolder = "objects/"
	versionsFile  = "versions.jsonl"
	deltasFile    = "deltas.jsonl"
	keptFile      = "history.jsonl"
	historyFolder = "history/"
	auditFile     = "audit.jsonl"
	auditFolder   = "audit/"
	damagedFile   = "damaged.txt"
	sumsFile      = "SHA256SUMS"
)

// spooledParts are those that follow the server's files.
var spooledParts = []string{
	stateFile, objectsFile, handlesFile, logFile, elementsFile, objectsFolder, versionsFile, deltasFile, keptFile, historyFolder,
	auditFile, auditFolder, damagedFile, sumsFile,
}

const (
	// localState starts the keys of state that describes one store, and stays with it.
	localState = "local/"
	// Files of up to smallBytes pass through memory, parallelFiles at a time, since a bucket is slow to answer for each.
	smallBytes    = 256 << 10
	parallelFiles = 16
)

//go:embed readme.txt
var readme []byte

// ErrCorrupt is an archive that is cut short, has been altered, or is no backup at all.
var ErrCorrupt = errors.New("not an intact backup")

// Server is what a backup keeps of a server, besides its repository.
type Server struct {
	Prefix  string      `json:"prefix"`
	Case    handle.Case `json:"caseSensitive"`
	Number  uint32      `json:"serverNumber"`
	OwnRoot bool        `json:"ownRoot"`
	// Files holds small files, such as keys, by relative path. Whoever restores them must check the paths.
	Files map[string][]byte `json:"-"`
}

// Options says how to work on an archive.
type Options struct {
	// TempDir holds the rows meanwhile; by default, the system's folder does.
	TempDir string
	// Progress, if set, is given a copy of the bytes of elements and audit records as they pass.
	Progress io.Writer
	// Damaged, if set, is told of bytes that were missing or altered when the backup
	// was taken. For an audit record, ObjectID is empty and Element is the file in the archive.
	Damaged func(repo.Damage)
}

// Summary says what an archive holds.
type Summary struct {
	Created                                    time.Time
	Objects, Elements, Bytes, Handles, Damaged int64
}

type manifest struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Created time.Time `json:"created"`
	Server
	ServerFiles []string `json:"serverFiles"`

	LastTransaction  int64 `json:"lastTransaction"`
	LastHandleChange int64 `json:"lastHandleChange"`
	LastVersion      int64 `json:"lastVersion"`
	Objects          int64 `json:"objects"`
	Elements         int64 `json:"elements"`
	Bytes            int64 `json:"bytes"`
	Handles          int64 `json:"handles"`
}

func (m *manifest) summary() Summary {
	return Summary{Created: m.Created, Objects: m.Objects, Elements: m.Elements, Bytes: m.Bytes, Handles: m.Handles}
}

type stateLine struct {
	Key   string `json:"key"`
	Value []byte `json:"value"`
}

type objectLine struct {
	ID          string          `json:"id"`
	Live        bool            `json:"live"`
	Num         int64           `json:"num"`
	Creator     string          `json:"creator,omitempty"`
	Created     int64           `json:"created"`
	Modified    int64           `json:"modified"`
	Added       int64           `json:"added"`
	Deleted     int64           `json:"deleted,omitempty"`
	Revision    int64           `json:"revision,omitempty"`
	Version     string          `json:"version,omitempty"`
	VersionTime int64           `json:"versionTime,omitempty"`
	Attributes  repo.Attributes `json:"attributes,omitempty"`
}

// contentLine describes some bytes. Where there are none to keep, File is empty.
type contentLine struct {
	File   string `json:"file,omitempty"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256,omitempty"`
}

type elementLine struct {
	Object string `json:"object"`
	Name   string `json:"name"`
	contentLine
	Num        int64           `json:"num"`
	Created    int64           `json:"created,omitempty"`
	Modified   int64           `json:"modified,omitempty"`
	Stamp      int64           `json:"stamp,omitempty"`
	Deleted    int64           `json:"deleted,omitempty"`
	Attributes repo.Attributes `json:"attributes,omitempty"`
}

type handleLine struct {
	Name    string `json:"name"`
	Home    bool   `json:"home,omitempty"`
	Deleted bool   `json:"deleted,omitempty"`
	Seq     int64  `json:"seq"`
	Stamp   int64  `json:"stamp"`
	// Encoded holds the values exactly, as the Handle protocol does.
	Encoded []byte `json:"encoded"`
}

// readableHandleLine adds a copy of the values for other programs.
type readableHandleLine struct {
	handleLine
	Values []handle.Value `json:"values,omitempty"`
}

type logLine struct {
	ID      int64     `json:"id"`
	Kind    repo.Kind `json:"kind"`
	Object  string    `json:"object"`
	Element string    `json:"element,omitempty"`
	Stamp   int64     `json:"stamp"`
	repo.Details
}

type auditLine struct {
	ID        string      `json:"id"`
	Time      int64       `json:"time"`
	Caller    string      `json:"caller"`
	Object    string      `json:"object"`
	Operation string      `json:"operation"`
	Info      []byte      `json:"info,omitempty"`
	Input     contentLine `json:"input"`
	Output    contentLine `json:"output"`
}

// sumLine is a line as sha256sum writes it. No path of an archive needs its escapes.
func sumLine(sum, path string) string { return sum + "  " + path + "\n" }

func damageLine(missing bool, path string) string {
	if missing {
		return sumLine("missing", path)
	}
	return sumLine("altered", path)
}
