package main

import "regexp"

func generate(header, alphabet string, letters, width int) []byte {
	text := append(make([]byte, 0, len(header)+letters+letters/32), header...)
	for i, random := 1, 42; i <= letters; i++ {
		random = (random*3877 + 29573) % 139968
		text = append(text, alphabet[random*len(alphabet)/139968])
		if width != 0 && i%width == 0 {
			text = append(text, '\n')
		}
	}
	return text
}

func appendBase(code uint64, base byte) uint64 {
	return code<<2 | uint64(base>>1&3)
}

func countFragments(sequence, wanted []byte) int {
	counts := map[uint64]int{}
	mask, code := uint64(1)<<(2*len(wanted))-1, uint64(0)
	for i, base := range sequence {
		code = appendBase(code, base) & mask
		if i+1 >= len(wanted) {
			counts[code]++
		}
	}
	code = 0
	for _, base := range wanted {
		code = appendBase(code, base)
	}
	return len(wanted) * (counts[code] + len(counts))
}

func nucleotide(bases int) int {
	fragments := []string{"ggtattttaatttatagt", "ggtattttaatt", "ggtatt", "ggta", "ggt", "gg", "g"}
	sequence := generate("", "aaaccggttt", bases, 0)
	results := make(chan int, len(fragments))
	for _, fragment := range fragments {
		go func(wanted []byte) { results <- countFragments(sequence, wanted) }([]byte(fragment))
	}
	return sumOfNext(results, len(fragments))
}

func regexDNA(bases int) int {
	variants := []string{
		"agggtaaa|tttaccct", "[cgt]gggtaaa|tttaccc[acg]", "a[act]ggtaaa|tttacc[agt]t",
		"ag[act]gtaaa|tttac[agt]ct", "agg[act]taaa|ttta[agt]cct", "aggg[acg]aaa|ttt[cgt]ccct",
		"agggt[cgt]aa|tt[acg]accct", "agggta[cgt]a|t[acg]taccct", "agggtaa[cgt]|[acg]ttaccct",
	}
	codes := [][2]string{
		{"B", "(c|g|t)"}, {"D", "(a|g|t)"}, {"H", "(a|c|t)"}, {"K", "(g|t)"}, {"M", "(a|c)"},
		{"N", "(a|c|g|t)"}, {"R", "(a|g)"}, {"S", "(c|g)"}, {"V", "(a|c|g)"}, {"W", "(a|t)"},
		{"Y", "(c|t)"},
	}
	input := generate(">sample\n", "aaaaaaaaaaaaaaccccccggggggttttttttttttttBDHKMNRSVWY", bases, 60)
	sequence := regexp.MustCompile(">[^\n]*\n|\n").ReplaceAllLiteral(input, nil)
	results := make(chan int, len(variants))
	for i, variant := range variants {
		go func(pattern string, weight int) {
			results <- weight * len(regexp.MustCompile(pattern).FindAllIndex(sequence, -1))
		}(variant, i+1)
	}
	text := sequence
	for _, code := range codes {
		text = regexp.MustCompile(code[0]).ReplaceAllLiteral(text, []byte(code[1]))
	}
	return len(sequence) + len(text) + sumOfNext(results, len(variants))
}
