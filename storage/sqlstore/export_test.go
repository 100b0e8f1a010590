package sqlstore

import "time"

// SetTimeout changes how long a statement of this store may take.
func (s *Store) SetTimeout(timeout time.Duration) {
	s.dialect = new(*s.dialect)
	s.dialect.timeout = timeout
}
