package client

import "time"

// SetFailurePenalty spares tests the wait before a failed server is tried again.
func SetFailurePenalty(c *Client, penalty time.Duration) { c.pools.penalty = penalty }
