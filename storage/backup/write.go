package backup

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/gob"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/repo"
)

// Write writes the repository as it is at one
// instant. Servers may be using it meanwhile. Stored bytes that are missing or
// altered are no error: the Summary counts them, and all else is saved.
func Write(ctx context.Context, out io.Writer, repository *repo.Repository, _ repo.Store, server Server, options Options) (Summary, error) {
	spooled := newSpools(options.TempDir, spooledParts...)
	defer spooled.close()
	compressed, err := zstd.NewWriter(out, zstd.WithEncoderConcurrency(2), zstd.WithWindowSize(4<<20))
	if err != nil {
		return Summary{}, err
	}
	w := &writer{ctx: ctx, repo: repository, options: options, spools: spooled, tar: tar.NewWriter(compressed), buffer: make([]byte, bufferBytes)}
	err = repository.Hold(ctx, func() error {
		created := time.Now().UTC().Truncate(time.Second)
		head, err := takeSnapshot(ctx, repository, spooled)
		if err != nil {
			return fmt.Errorf("copying the database: %w", err)
		}
		return w.archive(&manifest{
			Format: formatName, Version: formatVersion, Created: created, Server: server, ServerFiles: slices.Sorted(maps.Keys(server.Files)),
			LastTransaction: head.Log, LastHandleChange: head.HandleLog, LastVersion: head.History,
			Objects: head.Objects, Elements: head.Elements, Bytes: head.Bytes, Handles: head.Handles,
		})
	})
	if err != nil {
		// Without its end, the stream shows any reader that it was cut short.
		compressed.Reset(io.Discard)
		return Summary{}, err
	}
	return w.summary, compressed.Close()
}

type writer struct {
	ctx     context.Context
	repo    *repo.Repository
	options Options
	spools  spools
	tar     *tar.Writer
	buffer  []byte
	summary Summary
}

func (w *writer) archive(m *manifest) error {
	w.summary = m.summary()
	encoded, err := json.MarshalIndent(m, "", "  ")
	small := func(path string, data []byte) {
		if err == nil {
			_, err = w.file(path, int64(len(data)), m.Created, bytes.NewReader(data))
		}
	}
	small(readmeFile, readme)
	small(manifestFile, append(encoded, '\n'))
	for _, name := range m.ServerFiles {
		small(serverFolder+name, m.Files[name])
	}
	if err != nil {
		return err
	}
	for _, name := range spooledParts {
		spooled, err := w.spools.reread(name)
		if err == nil && strings.HasSuffix(name, "/") {
			err = w.folder(gob.NewDecoder(spooled))
		} else if err == nil {
			_, err = w.file(name, w.spools[name].Size(), m.Created, spooled)
		}
		if err != nil {
			return err
		}
	}
	return w.tar.Close()
}

// file adds a file, and returns its SHA-256.
func (w *writer) file(path string, size int64, modified time.Time, body io.Reader) (string, error) {
	if err := w.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: root + path, Size: size, Mode: 0o600, ModTime: modified}); err != nil {
		return "", err
	}
	hash := sha256.New()
	_, err := io.CopyBuffer(io.MultiWriter(w.tar, hash), contextReader{w.ctx, body}, w.buffer)
	sum := hex.EncodeToString(hash.Sum(nil))
	w.spools.add(sumsFile, sumLine(sum, path))
	return sum, err
}

func (w *writer) folder(sources *gob.Decoder) error {
	for {
		var fetching errgroup.Group
		fetching.SetLimit(parallelFiles)
		var files []*source
		var err error
		for len(files) < 4*parallelFiles {
			file := &source{}
			if err = sources.Decode(file); err != nil {
				break
			}
			if files = append(files, file); file.Content.Blob != "" && file.Content.Size <= smallBytes {
				fetching.Go(func() error { return w.prefetch(file) })
			}
		}
		if err := fetching.Wait(); err != nil {
			return err
		}
		for _, file := range files {
			if err := w.content(file); err != nil {
				return fmt.Errorf("copying %s: %w", file.Path, err)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// prefetch puts the bytes of a sound file in memory. Any other is left to be read again in its turn.
func (w *writer) prefetch(file *source) error {
	if data, err := w.repo.ReadSmall(w.ctx, file.Content); err == nil {
		file.Content.Data = data
	}
	return w.ctx.Err()
}

func (w *writer) content(file *source) error {
	body, err := w.repo.Salvage(w.ctx, file.Content)
	if isDamage(err) {
		w.damaged(file, true, err)
		return nil
	} else if err != nil {
		return err
	}
	defer body.Close()
	// The size is in the header before the bytes are read, so zeros make up for any that are lacking.
	sound := &untilDamage{body: body}
	padded := io.LimitReader(io.MultiReader(sound, zeros{}), file.Content.Size)
	sum, err := w.file(file.Path, file.Content.Size, time.Unix(max(file.Modified/1000, 0), 0), withProgress(padded, w.options.Progress))
	if err == nil && sum != file.Content.SHA256 {
		w.damaged(file, false, sound.damage)
	}
	return err
}

// damaged notes a file that is left out of the archive, or else is in it but not as it should be.
func (w *writer) damaged(file *source, leftOut bool, cause error) {
	w.summary.Damaged++
	w.spools.add(damagedFile, damageLine(leftOut, file.Path))
	if unreadable := errors.Is(cause, repo.ErrUnreadable); w.options.Damaged != nil {
		w.options.Damaged(repo.Damage{
			ObjectID: file.ObjectID, Element: file.Element, Missing: leftOut || unreadable, Unreadable: unreadable,
			Earlier: strings.HasPrefix(file.Path, historyFolder),
		})
	}
}

func isDamage(err error) bool {
	return errors.Is(err, repo.ErrMissing) || errors.Is(err, repo.ErrAltered)
}

// untilDamage ends where stored bytes turn out to be lacking.
type untilDamage struct {
	body   io.Reader
	damage error
}

func (u *untilDamage) Read(p []byte) (int, error) {
	n, err := u.body.Read(p)
	if isDamage(err) {
		u.damage, err = err, io.EOF
	}
	return n, err
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
