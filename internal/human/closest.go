package human

// Closest returns the choice that word is most likely a typo of, or "".
func Closest(word string, choices []string) string {
	if len(word) > 40 {
		return ""
	}
	best, limit := "", 1+len(word)/4
	for _, c := range choices {
		d := editDistance(word, c)
		if d <= limit {
			best, limit = c, d-1
		}
	}
	return best
}

// editDistance counts insertions, deletions, substitutions and swaps of adjacent
// letters.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], d[i-2][j-2]+1)
				}
			}
		}
	}
	return d[len(a)][len(b)]
}
