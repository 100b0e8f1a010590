package search

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// accents are the marks that people leave out when they type: those of Latin,
// Greek and Cyrillic, and the vowel points of Hebrew and Arabic.
var accents = &unicode.RangeTable{R16: []unicode.Range16{
	{Lo: 0x00ad, Hi: 0x00ad, Stride: 1}, // the soft hyphen
	{Lo: 0x02b9, Hi: 0x02bb, Stride: 1}, // romanized soft and hard signs, and the ʻokina
	{Lo: 0x02bd, Hi: 0x02bf, Stride: 1}, // romanized hamza and ayn
	{Lo: 0x0300, Hi: 0x036f, Stride: 1},
	{Lo: 0x0591, Hi: 0x05bd, Stride: 1},
	{Lo: 0x05bf, Hi: 0x05c1, Stride: 2},
	{Lo: 0x05c2, Hi: 0x05c7, Stride: 5},
	{Lo: 0x0640, Hi: 0x0640, Stride: 1}, // the tatweel, which stretches a word
	{Lo: 0x064b, Hi: 0x065f, Stride: 1},
	{Lo: 0x0670, Hi: 0x0670, Stride: 1},
	{Lo: 0x1ab0, Hi: 0x1aff, Stride: 1},
	{Lo: 0x1dc0, Hi: 0x1dff, Stride: 1},
	{Lo: 0xfe00, Hi: 0xfe0f, Stride: 1}, // variation selectors
	{Lo: 0xfe20, Hi: 0xfe2f, Stride: 1}, // the ties of library catalogues, as in t︠s︡
}, LatinOffset: 1}

// plainLetters spells the letters that Unicode does not take apart, and those that keyboards disagree on.
var plainLetters = strings.NewReplacer(
	"æ", "ae", "œ", "oe", "ø", "o", "ł", "l", "đ", "d", "ð", "d", "þ", "th", "ı", "i", "ħ", "h", "ŧ", "t",
	"\u02bc", "'", // an apostrophe that Unicode counts as a letter
	"\u06cc", "\u064a", "\u06a9", "\u0643", // Persian yeh and kaf, as Arabic
)

// isJoiner reports whether a character may stand within a word as well as between two: Hawai'i, l'homme.
func isJoiner(r rune) bool {
	if r < utf8.RuneSelf {
		return r == '\'' || r == '`'
	}
	return strings.ContainsRune("‘’´·\u02bc\u05f3\u05f4\u200c\u200d\u2060", r)
}

// joined returns text without its joiners, and whether it had any. Text is found by its words either way.
func joined(text string) (string, bool) {
	if !strings.ContainsFunc(text, isJoiner) {
		return text, false
	}
	return strings.Join(strings.FieldsFunc(text, isJoiner), ""), true
}

// unspaced scripts put no spaces between words, or join particles to them, so each character counts as a word.
var unspaced = []*unicode.RangeTable{
	unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Hangul, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar,
}

// fold removes the differences of case, accent and width.
func fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	bare := strings.Map(func(r rune) rune {
		if unicode.Is(accents, r) {
			return -1
		}
		return r
	}, norm.NFKD.String(text))
	return norm.NFC.String(plainLetters.Replace(cases.Fold().String(bare)))
}

// appendWords appends the words of text, folded.
func appendWords(words []string, text string) []string {
	text = fold(text)
	start, alone := -1, false
	for i, r := range text {
		inWord := 'a' <= r && r <= 'z' || '0' <= r && r <= '9'
		standsAlone := false
		if r >= utf8.RuneSelf {
			inWord = unicode.In(r, unicode.Letter, unicode.Number, unicode.Mark)
			standsAlone = unicode.In(r, unspaced...)
		}
		if start >= 0 && (!inWord || alone || standsAlone) {
			words, start = append(words, text[start:i]), -1
		}
		if inWord && start < 0 {
			start, alone = i, standsAlone
		}
	}
	if start >= 0 {
		words = append(words, text[start:])
	}
	return words
}

// cut returns as much of text as fits in size bytes, in whole characters.
func cut(text string, size int) string {
	if len(text) <= size {
		return text
	}
	for size > 0 && !utf8.RuneStart(text[size]) {
		size--
	}
	return text[:size]
}
