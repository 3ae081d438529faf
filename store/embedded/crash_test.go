package embedded

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	aofSet   = "*3\r\n$3\r\nSET\r\n$4\r\ntorn\r\n$1\r\n1\r\n"
	aofMulti = "*1\r\n$5\r\nMULTI\r\n"
	aofExec  = "*1\r\n$4\r\nEXEC\r\n"
)

func TestWholeLengthAtEveryTear(t *testing.T) {
	lookalike := "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$14\r\n" + aofExec + "\r\n"
	before := ""
	for _, unit := range []string{aofSet, aofMulti + aofSet + lookalike + aofExec, aofSet, strings.ToLower(aofMulti + aofSet + aofExec), aofSet} {
		for tear := range len(unit) {
			whole, err := wholeLength(strings.NewReader(before + unit[:tear]))
			require.NoError(t, err)
			require.EqualValues(t, len(before), whole, "torn after %q", unit[:tear])
		}
		before += unit
	}
}

func FuzzWholeLength(f *testing.F) {
	f.Add(aofSet + aofMulti + aofSet + aofExec + aofMulti)
	f.Fuzz(func(t *testing.T, aof string) {
		whole, err := wholeLength(strings.NewReader(aof))
		if err != nil {
			require.ErrorIs(t, err, errMalformed)
			return
		}
		again, err := wholeLength(strings.NewReader(aof[:whole]))
		require.NoError(t, err)
		require.Equal(t, whole, again)
	})
}
