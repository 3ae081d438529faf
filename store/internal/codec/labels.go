package codec

// AppendLabelSets appends the encoding of up to 4096 label sets to dst. Each is
// a canonical prompb.Labels message, sorted by name and with no empty value.
func AppendLabelSets(dst []byte, sets [][]byte) []byte {
	return appendList(dst, sets, appendBytes)
}

// DecodeLabelSets calls fn with each set in turn. A set is valid during the call only.
func DecodeLabelSets(data []byte, fn func(set []byte)) error {
	r := byteReader{data: data}
	for range r.count() {
		if set := r.bytes(); !r.failed {
			fn(set)
		}
	}
	return r.err()
}
