# The results for a terminal. Follows targets.awk.

END {
    for (s = 1; s <= sections; s++) {
        if (!section_rows[s]) continue
        printf "\n%-62s", section_title[s]
        for (c = 1; c <= contenders; c++) if (competes[s, c]) printf "%14s", contender[c]
        print ""
        for (r = 1; r <= rows; r++) if (row_section[r] == s) print_row(s, r)
    }
    print "\n" summary
}

function print_row(s, r,    c, t) {
    printf "  %-60s", row_label[r] " (" row_unit[r] ")"
    for (c = 1; c <= contenders; c++) if (competes[s, c]) printf "%14s", shown(value(contender[c], row_figure[r]))
    print ""
    for (t = 1; t <= targets[r]; t++) print "      " verdict[r, t] ": " target_text[r, t]
}
