package client

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// damagedHeader is how a redband tells what a read with skip_damage has left out. A stream has it as a trailer.
const damagedHeader = "X-Redband-Damaged"

// Damage is a damaged key or object of a redband, and the stretch that may lack data for it.
type Damage struct {
	Span
	Problem string
}

// Damaged reports whether err is the answer of a redband that has met damage, which no retry cures.
func Damaged(err error) bool {
	status, ok := errors.AsType[*StatusError](err)
	return ok && status.Code == http.StatusInternalServerError && strings.Contains(status.Message, "corrupt data in ")
}

// SkipDamage has a redband leave out what is damaged, which Damage then tells of.
func (p *Pager) SkipDamage() {
	endpoint := *p.endpoint
	params := endpoint.Query()
	params.Set("skip_damage", "true")
	endpoint.RawQuery, p.endpoint = params.Encode(), &endpoint
}

func (p *Pager) noteDamage(pg *page) {
	for _, value := range pg.damaged {
		d := Damage{Span{pg.start, pg.end}, value}
		if words := strings.SplitN(value, " ", 3); len(words) == 3 {
			start, startErr := strconv.ParseInt(words[0], 10, 64)
			end, endErr := strconv.ParseInt(words[1], 10, 64)
			if startErr == nil && endErr == nil {
				d = Damage{Span{max(start, pg.start), min(end, pg.end)}, words[2]}
			}
		}
		switch i := slices.IndexFunc(p.Damage, func(known Damage) bool { return known.Problem == d.Problem }); {
		case d.Start > d.End: // A request reaches a little beyond its page.
		case i < 0:
			p.Damage = append(p.Damage, d)
		default:
			p.Damage[i].End = d.End
		}
	}
}
