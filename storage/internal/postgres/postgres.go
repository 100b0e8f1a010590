// Package postgres opens connections to Postgres, for the store and the search index alike.
package postgres

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// Open returns a pool for a postgres:// URL, whose own parameters outrank the defaults here.
// Its connections show under name, and each starts with the script setUp, if there is one.
func Open(location, name, setUp string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(location)
	if err != nil {
		return nil, err
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 5*time.Second)
	params := config.RuntimeParams
	params["application_name"] = cmp.Or(params["application_name"], name)
	// The driver always sends UTF-8, whatever a database or a role is set to expect.
	params["client_encoding"] = cmp.Or(params["client_encoding"], "UTF8")
	// Of several hosts, a standby that answers while the primary restarts would be kept for ever.
	if config.ValidateConnect == nil && !strings.Contains(location, "target_session_attrs") && os.Getenv("PGTARGETSESSIONATTRS") == "" {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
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

// CheckSessions fails if two connections do not each keep a session of their
// own, which prepared statements, settings and the migration lock all need.
func CheckSessions(ctx context.Context, db *sql.DB) error {
	conns, marks := [2]*sql.Conn{}, [2]string{rand.Text(), rand.Text()}
	for i, mark := range marks {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := conn.ExecContext(ctx, "SET dorepo.session = '"+mark+"'"); err != nil {
			return err
		}
		conns[i] = conn
	}
	// Not in turn, or a pooler that goes round two sessions would pass.
	for _, i := range []int{0, 0, 1} {
		var mark sql.NullString
		if err := conns[i].QueryRowContext(ctx, "SELECT current_setting('dorepo.session', true)", pgx.QueryExecModeExec).Scan(&mark); err != nil {
			return err
		}
		if mark.String != marks[i] {
			return errors.New("its connections share sessions, as behind PgBouncer with pool_mode = transaction: " +
				"set pool_mode = session for this database, or connect to Postgres directly")
		}
	}
	return nil
}
