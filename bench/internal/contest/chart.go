package contest

import (
	"bytes"
	"fmt"
	"html"
	"slices"
	"strings"
)

// The chart's layout, in pixels.
const (
	chartWidth = 860
	barLeft    = 250
	barWidth   = 500
	lineHeight = 20
)

// Chart returns an SVG image with a group of bars for each row that measured
// several rates. A group's scale is linear, and ends at its fastest run. The
// series whose names start with ours stand out.
func (r *Report) Chart(ours string) []byte {
	var b bytes.Buffer
	y := lineHeight
	text := func(x int, attributes, s string) {
		fmt.Fprintf(&b, `<text x="%d" y="%d"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(s))
	}
	for _, row := range r.Rows {
		rates := slices.DeleteFunc(slices.Clone(row.Series), func(s *Series) bool { return s.Unit != PerSecond || s.Max <= 0 })
		if len(rates) < 2 {
			continue
		}
		y += lineHeight / 2
		text(10, ` font-weight="bold"`, row.Work)
		top := 0.0
		for _, s := range rates {
			top = max(top, s.Max)
		}
		x := func(v float64) int { return barLeft + int(v/top*barWidth) }
		for _, s := range rates {
			y += lineHeight
			colour := "#a3adb8"
			if strings.HasPrefix(s.Name, ours) {
				colour = "#1668c7"
			}
			text(barLeft-8, ` text-anchor="end"`, s.Name)
			fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%d" height="14" fill="%s"/>`+"\n", barLeft, y-11, max(x(s.Median)-barLeft, 1), colour)
			fmt.Fprintf(&b, `<path d="M%d %dH%d" stroke="#111"/>`+"\n", x(s.Min), y-4, x(s.Max))
			text(x(s.Max)+6, "", s.Unit.Format(s.Median))
		}
		y += lineHeight
	}
	for _, note := range []string{"Bars are medians; lines span the runs. Each group has its own scale.", r.Machine} {
		y += lineHeight
		text(10, ` fill="#555"`, note)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`+
		"\n"+`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n%s</svg>\n", chartWidth, y+lineHeight, b.Bytes())
}
