package result

import (
	"iter"
	"strings"
)

// tokens yields the brackets and the numbers of valid JSON.
func tokens(data []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := 0; i < len(data); i++ {
			start := i
			switch c := data[i]; {
			case c == '"':
				for i++; i < len(data) && data[i] != '"'; i++ {
					if data[i] == '\\' {
						i++
					}
				}
				continue
			case c == '-' || isDigit(c):
				for i+1 < len(data) && strings.IndexByte("0123456789.eE+-", data[i+1]) >= 0 {
					i++
				}
			case c != '[' && c != ']' && c != '{' && c != '}':
				continue
			}
			if !yield(data[start : i+1]) {
				return
			}
		}
	}
}

func depth(data []byte) (deepest int) {
	open := 0
	for token := range tokens(data) {
		switch token[0] {
		case '[', '{':
			open++
			deepest = max(deepest, open)
		case ']', '}':
			open--
		}
	}
	return deepest
}

// hasLongDigits is false if no number in data has more digits than a float64 always holds.
func hasLongDigits(data []byte) bool {
	run := 0
	for _, c := range data {
		if isDigit(c) {
			if run++; run > safeDigits {
				return true
			}
		} else if c != '.' {
			run = 0
		}
	}
	return false
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
