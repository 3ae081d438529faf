package store

import (
	"strconv"
	"strings"
)

// prefix starts every key of one database.
type prefix string

func newPrefix(namespace string) prefix { return prefix("redband:" + namespace + ":") }

func (p prefix) meta() string     { return string(p) + "meta" }
func (p prefix) metadata() string { return string(p) + "metadata" }
func (p prefix) ha() string       { return string(p) + "ha" }

// partitionKeys are the keys of one partition. They share a hash tag.
type partitionKeys struct {
	base, head, trash string
}

func (k partitionKeys) block(blob uint64, n int) string {
	return k.base + blobName(blob) + ":" + strconv.Itoa(n)
}

func (k partitionKeys) owns(key string) bool { return strings.HasPrefix(key, k.base) }

func blobName(id uint64) string { return strconv.FormatUint(id, 36) }

// partitions returns the keys of n partitions. The tag of partition i is the
// least number whose Cluster slot lies in the i-th of n equal ranges, so masters
// with equal ranges of slots get equal shares.
func (p prefix) partitions(n int) []partitionKeys {
	keys := make([]partitionKeys, n)
	for tag, left := 0, n; left > 0; tag++ {
		text := strconv.Itoa(tag)
		if i := clusterSlot(text) * n / clusterSlots; keys[i].base == "" {
			base := string(p) + "{" + text + "}:"
			keys[i] = partitionKeys{base, base + "head", base + "trash"}
			left--
		}
	}
	return keys
}

const clusterSlots = 16384

// clusterSlot is the CRC-16/XMODEM that the Redis Cluster specification gives.
func clusterSlot(tag string) int {
	var crc uint16
	for i := range len(tag) {
		crc ^= uint16(tag[i]) << 8
		for range 8 {
			crc = crc<<1 ^ 0x1021*(crc>>15)
		}
	}
	return int(crc) % clusterSlots
}
