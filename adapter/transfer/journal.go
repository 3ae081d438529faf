package transfer

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

const saveEvery = 500 * time.Millisecond

// bookmark is how far the server has acknowledged a source.
type bookmark struct {
	Fingerprint string        `json:"fingerprint"`
	Next        feed.Position `json:"next"`
	Done        float64       `json:"done"`
	Complete    bool          `json:"complete"`
	Tally       tally         `json:"tally"` // Of what lies before Next.
}

// journal keeps the bookmarks of one import in a file until it is complete. To
// lose it costs only time, since what is sent twice is stored once.
type journal struct {
	Bookmarks map[string]*bookmark `json:"bookmarks"`

	path    string // Empty if nothing is kept.
	savedAt time.Time
	con     *console
}

// openJournal reads the journal of the import that identity describes, if it has one.
func openJournal(dir string, identity any, restart bool, con *console) (*journal, error) {
	text, err := json.Marshal(identity)
	if err != nil {
		return nil, err
	}
	if dir == "" {
		if dir, err = os.UserCacheDir(); err != nil {
			dir = filepath.Join(os.TempDir(), fmt.Sprint("cache-", os.Getuid()))
		}
		dir = filepath.Join(dir, "redband")
	}
	sum := sha256.Sum256(text)
	j := &journal{path: filepath.Join(dir, fmt.Sprintf("import-%x.json", sum[:12])), con: con}
	if saved, err := os.ReadFile(j.path); err != nil || restart || json.Unmarshal(saved, j) != nil {
		j.Bookmarks = nil
	}
	return j, nil
}

// bookmark returns that of a source, which is a new one unless the source is as it was.
func (j *journal) bookmark(in *input) *bookmark {
	b := j.Bookmarks[in.key]
	switch {
	case b == nil:
	case b.Fingerprint != in.survey.Fingerprint:
		j.con.notef("%s: changed since the import was interrupted, so it is read from the beginning", in.name)
	case b.Complete:
		j.con.notef("%s: resuming after it, since it was imported before the interrupt (--restart begins anew)", in.name)
		return b
	default:
		j.con.notef("%s: resuming at %d%% (--restart begins anew)", in.name, int(b.Done*100))
		return b
	}
	if j.Bookmarks == nil {
		j.Bookmarks = map[string]*bookmark{}
	}
	j.Bookmarks[in.key] = &bookmark{Fingerprint: in.survey.Fingerprint, Tally: tally{BadLines: in.survey.BadLines}}
	return j.Bookmarks[in.key]
}

func (j *journal) saveSoon() {
	if time.Since(j.savedAt) >= saveEvery {
		j.save()
	}
}

func (j *journal) save() {
	if j.path == "" {
		return
	}
	j.savedAt = time.Now()
	text, err := json.Marshal(j)
	temporary := fmt.Sprint(j.path, ".", os.Getpid())
	if err == nil {
		err = os.MkdirAll(filepath.Dir(j.path), 0o700)
	}
	if err == nil {
		err = os.WriteFile(temporary, text, 0o600)
	}
	if err == nil {
		err = os.Rename(temporary, j.path)
	}
	if err != nil {
		j.con.notef("After an interrupt this import will begin anew, unless --state.dir names a directory that can be written: %v", err)
		j.path = ""
	}
}

func (j *journal) remove() {
	if j.path == "" {
		return
	}
	if err := os.Remove(j.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		j.con.notef("The import is complete, but its bookmarks stay: %v", err)
	}
}
