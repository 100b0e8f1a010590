package cnri

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
)

const (
	objectsAtOnce = 8
	// maxRepairs bounds the IDs of missing objects that one run remembers.
	maxRepairs = 1_000_000
	// softwareVersion is an attribute that CNRI's server gives its own object, with no record.
	softwareVersion = "internal.version"
)

// CompareObjects compares every object of the old repository, and of this one, with the other's.
func (c *Check) CompareObjects(ctx context.Context, old *client.Client) error {
	// Nothing slow happens during the listing: CNRI's server drops a reader that pauses for a minute.
	var missing []string
	for id, err := range old.Objects(ctx) {
		var object *repo.Object
		if err == nil {
			object, err = c.Repo.Lookup(ctx, id)
		}
		if err != nil {
			return fmt.Errorf("the objects of %s: %w", c.Followed, err)
		}
		if !object.Live() {
			c.report(Missing, id, "", "the object is not here")
			if c.Repair && len(missing) < maxRepairs {
				missing = append(missing, id)
			}
		}
	}
	access, err := c.newAccessReview(ctx)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(objectsAtOnce)
	for object, err := range c.Repo.Objects(ctx, 0) {
		if err != nil {
			group.Go(func() error { return err })
			break
		}
		group.Go(func() error {
			return errors.Join(c.passOver(object.ID, c.compareObject(ctx, old, object)), access.object(ctx, object))
		})
	}
	for _, id := range missing {
		group.Go(func() error { return c.passOver(id, c.copyAgain(ctx, old, id, nil)) })
	}
	return group.Wait()
}

// passOver reports a failure that concerns one object, so that the rest go on.
func (c *Check) passOver(id string, err error) error {
	switch {
	case err == nil:
	case errors.Is(err, dop.ErrNoSuchObject):
		if !c.isOwn(id) {
			c.report(Extra, id, "", "the old server does not have the object")
		}
	case errors.Is(err, dop.ErrNetwork), errors.Is(err, dop.ErrServerAuth), errors.Is(err, repo.ErrStorage), errors.Is(err, context.Canceled):
		return fmt.Errorf("%q: %w", id, err)
	default:
		c.report(Differs, id, "", "it could not be compared or copied: "+err.Error())
	}
	return nil
}

func (c *Check) compareObject(ctx context.Context, old *client.Client, object *repo.Object) error {
	theirs, err := old.Describe(ctx, object.ID)
	if err != nil {
		return err
	}
	c.Objects.Add(1)
	if c.isOwn(object.ID) {
		delete(theirs.Attributes, repo.AttributeCreated)
	}
	// An object's time of change is that of its latest record here.
	delete(theirs.Attributes, repo.AttributeModified)
	ours := object.AllAttributes()
	if c.Repo.Case().Equal(object.ID, c.Followed) {
		delete(ours, softwareVersion)
		delete(theirs.Attributes, softwareVersion)
	}
	faulty := map[string]bool{} // by element, and the object itself under ""
	if !c.compareAttributes(object.ID, "", ours, theirs.Attributes) {
		faulty[""] = true
	}
	unseen := make(map[string]map[string]string, len(theirs.Elements))
	for _, element := range theirs.Elements {
		unseen[element.Name] = element.Attributes
	}
	for element, err := range c.Repo.Elements(ctx, object, "") {
		if err != nil {
			return err
		}
		attributes, found := unseen[element.Name]
		if delete(unseen, element.Name); !found {
			c.report(Extra, object.ID, element.Name, "the old server does not have the element")
		} else if same, err := c.compareElement(ctx, old, object.ID, element, attributes); err != nil {
			return fmt.Errorf("%q: %w", element.Name, err)
		} else if !same {
			faulty[element.Name] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(unseen)) {
		faulty[name] = true
		c.report(Missing, object.ID, name, "the element is not here")
	}
	if c.Repair && len(faulty) > 0 {
		return c.copyAgain(ctx, old, object.ID, faulty)
	}
	return nil
}

func (c *Check) compareElement(ctx context.Context, old *client.Client, id string, ours *repo.Element, theirs map[string]string) (same bool, err error) {
	c.Elements.Add(1)
	if !c.compareAttributes(id, ours.Name, ours.AllAttributes(), theirs) {
		return false, nil
	} else if c.Quick && !repo.IsInternal(ours.Name) {
		return true, nil
	}
	body, err := old.Get(ctx, id, ours.Name)
	if err != nil {
		return false, err
	}
	defer body.Close()
	sum := sha256.New()
	if _, err := io.Copy(sum, body); err != nil {
		return false, err
	}
	if same = hex.EncodeToString(sum.Sum(nil)) == ours.SHA256; !same {
		c.report(Differs, id, ours.Name, "the bytes differ")
	}
	return same, nil
}

var intrinsic = []string{repo.AttributeCreated, repo.AttributeModified, repo.AttributeSize, repo.AttributeSHA256}

// compareAttributes reports false if copying them again would mend something.
func (c *Check) compareAttributes(id, element string, ours, theirs map[string]string) (same bool) {
	part := func(key string) string {
		if element == "" {
			return "attribute " + key
		}
		return element + ", attribute " + key
	}
	same = true
	for key, value := range theirs {
		own, found := ours[key]
		switch n, err := strconv.ParseInt(value, 10, 64); {
		case found && own == value:
		case slices.Contains(intrinsic, key) && (!found || err != nil || n == 0):
			c.report(Note, id, part(key), "the value is not kept, since dorepo gives the attribute a meaning of its own")
		case found:
			same = false
			c.report(Differs, id, part(key), "the attribute differs")
		default:
			same = false
			c.report(Missing, id, part(key), "the attribute is not here")
		}
	}
	for key := range ours {
		if _, found := theirs[key]; !found && !slices.Contains(intrinsic, key) {
			c.report(Extra, id, part(key), "the old server does not have the attribute")
		}
	}
	return same
}
