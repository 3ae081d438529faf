package adapter

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/redband-tsdb/redband/store"
)

// `redband import` adds these to remote write, so that it fills only the holes of an HA
// pair and can tell what it stored.
const (
	// importHeader is "prometheus" or "file", a space, and a name for the source.
	importHeader = "X-Redband-Import"
	// duplicatesHeader is how many of the written samples and histograms filled no hole.
	duplicatesHeader = "X-Redband-Duplicates"
)

func markImport(batch *store.Batch, request http.Header) {
	if source := request.Get(importHeader); source != "" {
		batch.Import(source, strings.HasPrefix(source, "prometheus "))
	}
}

func reportDuplicates(response http.Header, written store.Written) {
	if written.Duplicates.Samples+written.Duplicates.Histograms > 0 {
		response.Set(duplicatesHeader, fmt.Sprintf("%d %d", written.Duplicates.Samples, written.Duplicates.Histograms))
	}
}
