# The results as an SVG chart, with a panel of bars for each row. Follows targets.awk.
# Each panel has its own scale, and every scale starts at zero.

END {
    MARGIN = 20; PANEL_WIDTH = 330; COLUMNS = 3; NAME_WIDTH = 86; BAR_WIDTH_MAX = 170; BAR_PITCH = 18
    # Where there are peers, the chart is about the comparison; the tables have the rest.
    for (r = 1; r <= rows; r++) if (bars(r) > 1) bars_min = 2

    y = MARGIN + 14
    text(MARGIN, y, "heading", "batchfs and its peers")
    text(MARGIN, y += 18, "note", machine)
    if (caveats != "") text(MARGIN, y += 16, "note", caveats)
    for (s = 1; s <= sections; s++) draw_section(s)

    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" viewBox=\"0 0 %d %d\"", width, y + MARGIN, width, y + MARGIN
    print " font-family=\"Helvetica, Arial, sans-serif\" font-size=\"12\" fill=\"#1f2328\">"
    print "<title>batchfs and its peers</title>"
    print "<style>.heading { font-size: 16px; font-weight: bold } .title { font-weight: bold }"
    print ".note { font-size: 11px; fill: #59636e } .name { text-anchor: end }</style>"
    print "<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n" body "</svg>"
}

function bars(r,    c, count) {
    for (c = 1; c <= contenders; c++) if (value(contender[c], row_figure[r]) != "") count++
    return count
}

function draw_section(s,    r, panels, top, bottom) {
    for (r = 1; r <= rows; r++) {
        if (row_section[r] != s || row_better[r] == "" || bars(r) < bars_min) continue
        if (!panels) text(MARGIN, y += 34, "heading", section_title[s])
        if (panels % COLUMNS == 0) top = y + 24
        bottom = draw_panel(r, MARGIN + panels++ % COLUMNS * PANEL_WIDTH, top)
        if (bottom > y) y = bottom
    }
}

# Returns where the panel ends.
function draw_panel(r, left, top,    c, found, largest, reach) {
    text(left, top, "title", row_label[r])
    text(left, top += 14, "note", row_unit[r] "; " row_better[r] " is better")
    for (c = 1; c <= contenders; c++) if (value(contender[c], row_figure[r]) + 0 > largest) largest = value(contender[c], row_figure[r])
    if (!largest) largest = 1
    left += NAME_WIDTH
    top += 8
    for (c = 1; c <= contenders; c++) {
        found = value(contender[c], row_figure[r])
        if (found == "") continue
        reach = found / largest * BAR_WIDTH_MAX
        text(left - 6, top + 11, "name", contender[c])
        body = body sprintf("<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"14\" fill=\"%s\"/>\n", left, top, reach, c == 1 ? "#4c9be8" : "#b6bec8")
        text(left + reach + 5, top + 11, c == 1 ? "title" : "figure", shown(found))
        top += BAR_PITCH
    }
    return top
}

function text(x, y, class, words) {
    gsub(/&/, "\\&amp;", words)
    gsub(/</, "\\&lt;", words)
    body = body sprintf("<text x=\"%.1f\" y=\"%d\" class=\"%s\">%s</text>\n", x, y, class, words)
}
