package estimate

// The measured figures. To measure them again:
//
//	go test ./adapter/transfer -run '^$' -bench EstimateFigures -benchtime 1x
const (
	seriesBytes         = 8.2  // Stored for a series' labels.
	memoryPerStoredByte = 1.04 // Redis's used_memory for each byte of stored values.
	emptyRedisBytes     = 1.24e6
)

// measuredPoints are the stored bytes of a point that stands for so many samples: raw, 1m, 5m and 1h at 15 s.
var measuredPoints = []struct{ samples, bytes float64 }{{1, 0.248}, {4, 0.975}, {20, 2.35}, {240, 3.47}}
