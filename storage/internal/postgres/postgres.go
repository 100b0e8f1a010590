// Package postgres opens connections to Postgres, for the store and the search index alike.
package postgres

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// Open returns a pool for a postgres:// URL. Its connections show under name,
// unless the URL gives another, and each starts with the script setUp, if there is one.
func Open(location, name, setUp string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(location)
	if err != nil {
		return nil, err
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = name
	}
	return stdlib.OpenDB(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) (err error) {
		if encoding := conn.PgConn().ParameterStatus("server_encoding"); encoding != "UTF8" {
			return fmt.Errorf("the database's encoding is %s; create it with ENCODING 'UTF8'", encoding)
		}
		if setUp != "" {
			_, err = conn.Exec(ctx, setUp)
		}
		return err
	})), nil
}
