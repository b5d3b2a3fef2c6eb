# The results as Markdown tables. Follows targets.awk.

END {
    print "Measured by `" command "` on " machine ".\n\n" summary
    for (s = 1; s <= sections; s++) {
        if (!section_rows[s]) continue
        print "\n### " section_title[s] "\n\n" section_note[s] "\n"
        heading = "| measure | unit |"
        rule = "|---|---|"
        for (c = 1; c <= contenders; c++) {
            if (!competes[s, c]) continue
            heading = heading " " contender[c] " |"
            rule = rule "--:|"
        }
        print heading " batchfs's target |\n" rule "---|"
        for (r = 1; r <= rows; r++) if (row_section[r] == s) print_row(s, r)
    }
}

function print_row(s, r,    c, t, line) {
    line = "| " row_label[r] " | " row_unit[r] " |"
    for (c = 1; c <= contenders; c++) if (competes[s, c]) line = line " " shown(value(contender[c], row_figure[r])) " |"
    for (t = 1; t <= targets[r]; t++)
        line = line (t > 1 ? "; " : " ") target_text[r, t] ": " (verdict[r, t] == "MISSED" ? "**missed**" : verdict[r, t])
    print line " |"
}
