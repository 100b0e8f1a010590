package client_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/resolver"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/storage/files"
	"github.com/dorepo/dorepo/storage/sqlstore"
)

// Deposit a text and read it back.
func Example() {
	options, stop := startExampleRepository() // ExampleNew has the options for a real one
	defer stop()
	c, err := client.New(options)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx := context.Background()
	id, err := c.Create(ctx, client.CreateOptions{})
	if err != nil {
		log.Fatal(err)
	}
	if err := c.Put(ctx, id, "greeting.txt", strings.NewReader("Hello, archive.\n")); err != nil {
		log.Fatal(err)
	}
	element, err := c.Get(ctx, id, "greeting.txt")
	if err != nil {
		log.Fatal(err)
	}
	defer element.Close()
	if _, err := io.Copy(os.Stdout, element); err != nil { // checks the size and the SHA-256
		log.Fatal(err)
	}
	// Output: Hello, archive.
}

// Deposit a public object in one change, then correct it unless somebody else got there first.
func ExampleClient_Commit() {
	options, stop := startExampleRepository()
	defer stop()
	c, err := client.New(options)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx := context.Background()
	deposit, err := c.Commit(ctx, client.Change{
		Create:     true,
		Attributes: map[string]string{"title": "Letters"},
		Parts: []client.Part{
			{Element: "draft.txt", Content: client.Bytes([]byte("Dear Ada"))},
			{Element: "notes.txt", Content: client.Stream(strings.NewReader("On the engine"))},
		},
		Rules: []client.Rule{{Caller: "*", Role: "read"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	correction := client.Change{
		ID: deposit.ID, Revision: deposit.Revision, Message: "Replace the draft",
		Parts: []client.Part{
			{Element: "draft.txt", Remove: true},
			{Element: "letter.txt", Content: client.Bytes([]byte("Dear Ada, it works."))},
		},
	}
	for range 2 {
		_, err := c.Commit(ctx, correction)
		fmt.Println("made:", err == nil)
	}
	// Output:
	// made: true
	// made: false
}

// List the objects of the server that "dorepo serve" runs in the current folder.
func ExampleNew() {
	siteFile, err := os.ReadFile("dorepo-data/siteinfo.json")
	if err != nil {
		log.Fatal(err)
	}
	site, err := handle.ParseSite(siteFile)
	if err != nil {
		log.Fatal(err)
	}
	keyFile, err := os.ReadFile("dorepo-data/admin/admpriv.bin")
	if err != nil {
		log.Fatal(err)
	}
	key, err := handle.ParsePrivateKey(keyFile, nil)
	if err != nil {
		log.Fatal(err)
	}
	c, err := client.New(client.Options{
		Resolver:   resolver.New(resolver.Options{Site: site}),
		Repository: "local/repository",
		Auth:       dop.KeyAuth("local/admin", key),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	for id, err := range c.Objects(context.Background()) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(id)
	}
}

// startExampleRepository serves a repository from a temporary folder.
func startExampleRepository() (options client.Options, stop func()) {
	const id, admin = doptest.Repository, doptest.Alice
	ctx, folder, directory := context.Background(), must(os.MkdirTemp("", "example")), doptest.NewDirectory()
	database := must(sqlstore.OpenSQLite(ctx, filepath.Join(folder, "repository.db")))
	store := must(repo.Open(ctx, database, must(files.Open(filepath.Join(folder, "elements"))), repo.Options{Prefix: "test"}))
	must(store.Create(ctx, repo.NewObject{ID: id}))
	server := must(dop.NewServer(dop.Options{
		ID: id, Handler: operations.New(store, operations.Options{ID: id, Admins: []string{admin}}),
		Directory: directory, Key: doptest.Key(id), ChallengeKey: doptest.Key("challenge"),
	}))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	port := listener.Addr().(*net.TCPAddr).Port
	directory.Publish(id, dop.ServerInfo{Host: "127.0.0.1", Port: port, TLSPort: port})
	return client.Options{Resolver: directory, Repository: id, Auth: doptest.Auth(admin)}, func() {
		_ = server.Shutdown(ctx)
		database.Close()
		os.RemoveAll(folder)
	}
}
