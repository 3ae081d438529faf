package bench

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// point is the time of a query in milliseconds, against its range in days.
type point struct{ days, ms float64 }

var colours = map[system]string{redband: "#c62828", victoria: "#1565c0", prometheus: "#616161"}

// plot draws one curve for each system, on logarithmic axes, as SVG.
func plot(title string, systems []system, curves map[system][]point) []byte {
	const width, height, left, right, top, bottom = 720, 400, 70, 590, 45, 345
	ranges := curves[systems[0]]
	lowest, highest := math.Inf(1), math.Inf(-1) // Powers of ten.
	for _, curve := range curves {
		for _, p := range curve {
			lowest, highest = min(lowest, math.Floor(math.Log10(p.ms))), max(highest, math.Floor(math.Log10(p.ms))+1)
		}
	}
	x := func(days float64) float64 {
		return left + (right-left)*math.Log(days/ranges[0].days)/math.Log(ranges[len(ranges)-1].days/ranges[0].days)
	}
	y := func(ms float64) float64 { return bottom - (bottom-top)*(math.Log10(ms)-lowest)/(highest-lowest) }

	var b bytes.Buffer
	text := func(x, y float64, anchor, colour, s string) {
		fmt.Fprintf(&b, `<text x="%.1f" y="%.1f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, html.EscapeString(s))
	}
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="13" role="img">`+"\n", width, height)
	fmt.Fprintf(&b, "<title>Query time against range</title>\n"+`<rect width="%d" height="%d" fill="white"/>`+"\n", width, height)
	text(left, 24, "start", "black", title)
	text((left+right)/2, height-12, "middle", "black", "Range in days")
	for power := lowest; power <= highest; power++ {
		ms := math.Pow(10, power)
		fmt.Fprintf(&b, `<path d="M%d %.1fH%d" stroke="#ddd"/>`+"\n", left, y(ms), right)
		text(left-8, y(ms)+4, "end", "black", fmt.Sprintf("%g ms", ms))
	}
	for _, p := range ranges {
		text(x(p.days), bottom+20, "middle", "black", fmt.Sprint(p.days))
	}
	for _, who := range systems {
		var points string
		for _, p := range curves[who] {
			points += fmt.Sprintf("%.1f,%.1f ", x(p.days), y(p.ms))
			fmt.Fprintf(&b, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`+"\n", x(p.days), y(p.ms), colours[who])
		}
		fmt.Fprintf(&b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", points, colours[who])
		text(right+10, y(curves[who][len(curves[who])-1].ms)+4, "start", colours[who], string(who))
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
