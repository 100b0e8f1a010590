package cnri

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/repo"
)

// copyAgain copies an object's attributes and the chosen elements, or all if chosen is nil. It removes nothing.
func (c *Check) copyAgain(ctx context.Context, old *client.Client, id string, chosen map[string]bool) error {
	object, err := c.Repo.Lookup(ctx, id)
	if err != nil {
		return err
	}
	theirs, err := old.Describe(ctx, id)
	if err != nil {
		return err
	}
	// The stamp outranks what is here, but nothing that the old server is yet to log.
	stamp := max(min(number(theirs.Attributes, repo.AttributeModified), time.Now().UnixMilli()), 1)
	if object != nil {
		stamp = max(stamp, object.Modified+1)
	}
	// Rules go before what they protect, and a new object shows only once it is whole.
	for _, rules := range []bool{true, false} {
		for _, element := range theirs.Elements {
			if repo.IsInternal(element.Name) == rules && (chosen == nil || chosen[element.Name]) {
				if err := c.copyElement(ctx, old, id, element, stamp); err != nil {
					return fmt.Errorf("%q: %w", element.Name, err)
				}
			}
		}
	}
	records := []repo.Incoming{{Transaction: repo.Transaction{Kind: repo.UpdateAttribute, ObjectID: id, Stamp: stamp, Details: repo.Details{Attributes: theirs.Attributes}}}}
	if object.Live() {
		records = append(records, c.redate(object, theirs.Attributes)...)
	} else {
		add := repo.Transaction{Kind: repo.AddObject, ObjectID: id, Stamp: stamp, Details: repo.Details{Created: number(theirs.Attributes, repo.AttributeCreated)}}
		records = append(records, repo.Incoming{Transaction: add})
	}
	return c.Repo.Merge(ctx, repo.Changes{Transactions: records, Unversioned: true})
}

func (c *Check) copyElement(ctx context.Context, old *client.Client, id string, element client.Element, stamp int64) error {
	t := repo.Transaction{Kind: repo.UpdateElement, ObjectID: id, Element: element.Name, Stamp: stamp, Details: details(element.Attributes)}
	body, err := old.Get(ctx, id, element.Name)
	if err != nil {
		return err
	}
	defer body.Close()
	upload := c.Repo.NewUpload()
	defer upload.Close()
	content, err := upload.Add(ctx, element.Name, io.LimitReader(body, t.Size+1))
	if err != nil {
		return err
	} else if content.Size != t.Size {
		return client.ErrCorrupt
	}
	attributes := t
	attributes.Kind, attributes.Attributes = repo.UpdateAttribute, element.Attributes
	return c.Repo.Merge(ctx, repo.Changes{Transactions: []repo.Incoming{{Transaction: t, Content: &content}, {Transaction: attributes}}, Unversioned: true})
}
