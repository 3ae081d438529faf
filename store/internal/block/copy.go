package block

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Copy calls put with each of the block's objects that is wanted, once it has checked
// it. What stands in the way of reading one goes to damaged, and unless that fails it
// goes on. An object that is damaged, or cannot be checked, is put too, for the sake of its whole parts.
func (r Ref) Copy(ctx context.Context, wanted func(manifest.Blob) bool, put func(id uint64, data []byte, whole bool) error, damaged func(error) error) error {
	var (
		index  []byte
		c      Contents
		loaded bool
	)
	for _, object := range r.Blobs() {
		if !wanted(object) {
			continue
		}
		var err error
		if !loaded {
			if index, err = r.whole(ctx, r.Index); err == nil {
				c, err = r.parse(index)
			}
			if loaded = true; err != nil {
				if c, err = (Contents{}), damaged(err); err != nil {
					return err
				}
			}
		}
		data := index
		if object != r.Index {
			if data, err = r.whole(ctx, object); err == nil {
				err = r.checkPages(c, object, data)
			}
		}
		whole := err == nil && len(c.Segments) > 0
		if err != nil {
			err = damaged(err)
		}
		if err == nil && data != nil {
			err = put(object.ID, data, whole)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r Ref) checkPages(c Contents, object manifest.Blob, data []byte) error {
	for _, s := range c.Segments {
		for i := 0; s.Object == object && i < len(s.Index.Pages); i++ {
			page := s.Index.Pages[i]
			if err := wire.Check(data[s.Offset+page.Offset:][:page.Size], page.Checksum); err != nil {
				return r.Place(s).Corrupt(err)
			}
		}
	}
	return nil
}
