# The results as Markdown tables. Follows targets.awk.

END {
    print "Measured by `" command "` on " machine "." caveats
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
        print heading "\n" rule
        for (r = 1; r <= rows; r++) if (row_section[r] == s) print_row(s, r)
    }
}

function print_row(s, r,    c, line) {
    line = "| " row_label[r] " | " row_unit[r] " |"
    for (c = 1; c <= contenders; c++) if (competes[s, c]) line = line " " shown(value(contender[c], row_figure[r])) " |"
    print line
}
