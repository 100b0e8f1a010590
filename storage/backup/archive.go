package backup

import (
	"archive/tar"
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/dorepo/dorepo/repo"
)

// What a reader will hold in memory.
const (
	maxWindowBytes    = 128 << 20
	maxLineBytes      = 64 << 20
	maxSmallFileBytes = 1 << 20
	maxServerFiles    = 64
)

// Archive is a backup that is being read, once, from its start to its end.
type Archive struct {
	// Server is as the archive's start says. It is known to be intact only once all has been read.
	Server Server

	manifest     manifest
	options      Options
	spools       spools
	decompressed *zstd.Decoder
	tar          *tar.Reader
	ahead        *tar.Header // read, but not yet taken
	damaged      int64
}

// Open reads the start of an archive. Call Check or Restore next, and then Close.
func Open(in io.Reader, options Options) (*Archive, error) {
	decompressed, err := zstd.NewReader(bufio.NewReaderSize(in, bufferBytes), zstd.WithDecoderMaxWindow(maxWindowBytes), zstd.WithDecoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	a := &Archive{options: options, decompressed: decompressed, tar: tar.NewReader(decompressed)}
	a.spools = newSpools(options.TempDir, elementsFile, keptFile, auditFile, damagedFile, sumsFile)
	if err := a.readStart(); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

// Close releases what the archive holds, but not its reader.
func (a *Archive) Close() {
	a.decompressed.Close()
	a.spools.close()
}

// Summary says what the archive holds. Damaged is known only once all has been read.
func (a *Archive) Summary() Summary {
	summary := a.manifest.summary()
	summary.Damaged = a.damaged
	return summary
}

// Check reads and checks the rest of the archive as Restore does, but loads nothing.
func (a *Archive) Check(ctx context.Context) error { return (&loader{ctx: ctx, archive: a}).load() }

func (a *Archive) readStart() error {
	if _, err := a.smallFile(readmeFile); err != nil {
		return err
	}
	encoded, err := a.smallFile(manifestFile)
	if err != nil {
		return err
	}
	m := &a.manifest
	switch err := json.Unmarshal(encoded, m); {
	case m.Format == formatName && m.Version > formatVersion:
		return fmt.Errorf("the backup has format %d, from a newer dorepo; this one knows up to %d: upgrade dorepo", m.Version, formatVersion)
	case err != nil:
		return corrupt("%s: %w", manifestFile, err)
	case m.Format != formatName || m.Version < 1 || m.Prefix == "" || len(m.ServerFiles) > maxServerFiles:
		return corrupt("%s is not that of a dorepo backup", manifestFile)
	}
	a.Server = m.Server
	a.Server.Files = map[string][]byte{}
	for _, name := range m.ServerFiles {
		if a.Server.Files[name], err = a.smallFile(serverFolder + name); err != nil {
			return err
		}
	}
	return nil
}

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrCorrupt, fmt.Errorf(format, args...))
}

// unreadable explains a failure of the stream.
func unreadable(err error) error {
	_, ofFile := errors.AsType[*fs.PathError](err)
	switch {
	case ofFile:
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return corrupt("it is cut short")
	case errors.Is(err, zstd.ErrMagicMismatch):
		return corrupt("it is not in zstd format")
	}
	return corrupt("it is damaged: %w", err)
}

// peek returns the header of the next file, or nil at the end.
func (a *Archive) peek() (*tar.Header, error) {
	for a.ahead == nil {
		header, err := a.tar.Next()
		if errors.Is(err, io.EOF) {
			return nil, nil
		} else if err != nil {
			return nil, unreadable(err)
		}
		if header.Typeflag != tar.TypeDir {
			a.ahead = header
		}
	}
	return a.ahead, nil
}

// entry is a file of the archive. Its end adds its line to what SHA256SUMS must say.
type entry struct {
	archive *Archive
	path    string
	size    int64
	hash    hash.Hash
	sum     string // once all has been read
}

// find takes the next file if it has this path, and otherwise returns nil.
func (a *Archive) find(path string) (*entry, error) {
	header, err := a.peek()
	if header == nil || header.Name != root+path || header.Typeflag != tar.TypeReg {
		return nil, err
	}
	a.ahead = nil
	return &entry{archive: a, path: path, size: header.Size, hash: sha256.New()}, nil
}

// expect takes the next file, which must have this path.
func (a *Archive) expect(path string) (*entry, error) {
	file, err := a.find(path)
	switch {
	case file != nil || err != nil:
		return file, err
	case a.ahead == nil:
		return nil, corrupt("it is cut short before %q", path)
	}
	return nil, corrupt("it has %q where %q should come", a.ahead.Name, root+path)
}

func (e *entry) Read(p []byte) (int, error) {
	if e.sum != "" {
		return 0, io.EOF
	}
	n, err := e.archive.tar.Read(p)
	e.hash.Write(p[:n])
	if errors.Is(err, io.EOF) {
		e.sum = hex.EncodeToString(e.hash.Sum(nil))
		e.archive.spools.add(sumsFile, sumLine(e.sum, e.path))
	} else if err != nil {
		err = unreadable(err)
	}
	return n, err
}

func (a *Archive) smallFile(path string) ([]byte, error) {
	file, err := a.expect(path)
	if err != nil {
		return nil, err
	} else if file.size > maxSmallFileBytes {
		return nil, corrupt("%q is larger than the limit of %d bytes", path, maxSmallFileBytes)
	}
	return io.ReadAll(file)
}

// noteDamage adds to what damagedFile must say.
func (a *Archive) noteDamage(path string, damage repo.Damage) {
	a.damaged++
	a.spools.add(damagedFile, damageLine(damage.Missing, path))
	if a.options.Damaged != nil {
		a.options.Damaged(damage)
	}
}

// readEnd checks that the archive's lists say what has been read, and that nothing follows.
func (a *Archive) readEnd() error {
	if err := a.compareList(damagedFile, "is missing, or is not as it was saved"); err != nil {
		return err
	}
	if err := a.compareList(sumsFile, "does not match its SHA-256"); err != nil {
		return err
	}
	if extra, err := a.peek(); err != nil {
		return err
	} else if extra != nil {
		return corrupt("it has %q after its end", extra.Name)
	}
	// The checksum of the compressed stream comes last, after whatever pads the tar.
	if n, err := io.CopyN(io.Discard, a.decompressed, maxSmallFileBytes); n == maxSmallFileBytes {
		return corrupt("it goes on after its end")
	} else if !errors.Is(err, io.EOF) {
		return unreadable(err)
	}
	return nil
}

// compareList compares a list of files with the spool of the same name.
func (a *Archive) compareList(name, complaint string) error {
	found, err := a.spools.reread(name)
	if err != nil {
		return err
	}
	file, err := a.expect(name)
	if err != nil {
		return err
	}
	listed := bufio.NewReaderSize(file, bufferBytes)
	for {
		want, err := found.ReadString('\n')
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		got, err := listed.ReadSlice('\n')
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
			return err
		}
		switch _, path, _ := strings.Cut(strings.TrimSuffix(want, "\n"), "  "); {
		case want == "" && len(got) == 0:
			return nil
		case want == "":
			return corrupt("%s has lines that it should not", name)
		case want != string(got):
			return corrupt("%q %s", path, complaint)
		}
	}
}

// eachLine decodes the lines of a .jsonl file.
func eachLine[Line any](name string, in io.Reader, visit func(line *Line, size int) error) error {
	lines := bufio.NewScanner(in)
	lines.Buffer(make([]byte, bufferBytes), maxLineBytes)
	for number := 1; lines.Scan() && lines.Err() == nil; number++ {
		var line Line
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return corrupt("%s, line %d: %w", name, number, err)
		}
		if err := visit(&line, len(lines.Bytes())); errors.Is(err, errBadRow) {
			return corrupt("%s, line %d: %w", name, number, err)
		} else if err != nil {
			return err
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return corrupt("%s has a line that is longer than the limit of %d bytes", name, maxLineBytes)
	}
	return lines.Err()
}
