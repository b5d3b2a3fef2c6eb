# Reads lines of `contender<TAB>figure<TAB>value`, and judges batchfs's figures by their targets.
# A second awk file presents the sections and rows that this one leaves behind.

BEGIN {
    FS = "\t"
    contenders = split("batchfs btrfs-raid6 btrfs-raid10 btrfs-raid1c3 mergerfs ISA-L", contender, " ")
    SEEK_MS = 4
    # One modelled disk's rate of random 16 KiB reads.
    D = 1 / (SEEK_MS / 1e3 + 16384 / 200e6)
}

{ sample[$1, $2, ++samples[$1, $2]] = $3 + 0 }

END {
    section("Disk-bound: 16 modelled disks", sprintf("The disks are modelled, not real: each serves " \
        "one request at a time, uncached, at %d ms a seek plus 200 MB/s, which gives D = %.0f reads/s. " \
        "Random reads are 16 KiB with O_DIRECT, from separate processes, after 1 s of warm-up.", SEEK_MS, D))
    row("bare_disk", "one bare modelled disk, for calibration", "reads/s", "")
    row("uniform", "uniform, 32 readers", "reads/s", "higher")
    target(">=", 10 * D, "10 D")
    target(">", best_peer("uniform"), "the best peer")
    target(">=", times(0.97, ours("uniform_direct")), "97% of scheduler=direct")
    row("disks_used", "uniform: disks that served reads", "disks", "")
    row("uniform_direct", "uniform, scheduler=direct", "reads/s", "")
    row("hot", "all hot data on one disk, 32 readers", "reads/s", "higher")
    target(">=", 5 * D, "5 D")
    row("block", "one block, 32 readers", "reads/s", "higher")
    target(">=", 10 * D, "10 D")
    row("block_unshared", "one block, share=off", "reads/s", "higher")
    target(">=", 2.8 * D, "2.8 D")
    row("slow_p99", "one disk 25 times slower, 4 readers: p99", "ms", "lower")
    target("<=", 16)
    row("slow", "one disk 25 times slower, 32 readers", "reads/s", "higher")
    target(">=", times(0.8, ours("uniform")), "80% of uniform")
    row("stream_read", "sequential read, 25 MB/s disks", "disks' worth", "higher")
    target(">=", 8)
    row("stream_write", "sequential write, 25 MB/s disks", "disks' worth", "higher")
    target(">=", 7)
    row("fsync", "4 KiB append with fsync: mean", "ms", "lower")
    target("<=", 4 * SEEK_MS, "4 seeks")
    row("idle_p99", "light reader, idle pool: p99", "ms", "")
    row("scrub_p99", "light reader during scrub: p99", "ms", "lower")
    target("<=", times(3, ours("idle_p99")), "3 times idle")
    row("rebuild_p99", "light reader during rebuild: p99", "ms", "lower")
    target("<=", times(3, ours("idle_p99")), "3 times idle")
    row("degraded", "disk traffic of a degraded sequential read", "times healthy", "lower")
    target("<=", 1.3)
    row("rebuild_reads", "rebuild", "bytes read per byte", "lower")
    target("<=", 3.6)
    row("space", "space used", "bytes per byte stored", "lower")

    section("CPU-bound: 16 directories on tmpfs", "Every read follows a fresh mount, and each " \
        "figure is the median of its rounds. mergerfs keeps one copy and no checksums.")
    row("write", "sequential write with fsync", "MiB/s", "higher")
    target(">=", times(1.25, best_peer("write")), "1.25 times the better peer")
    row("read", "cold sequential read", "MiB/s", "higher")
    target(">=", times(1.25, best_peer("read")), "1.25 times the better peer")
    row("random", "cold random 4 KiB reads, one reader", "reads/s", "higher")
    target(">=", value("mergerfs", "random"), "mergerfs")
    row("create", "creating 4 KiB files", "files/s", "higher")
    target(">=", times(2, value("mergerfs", "create")), "2 times mergerfs")
    row("list", "cold listing with stat", "files/s", "higher")
    target(">=", times(3, value("mergerfs", "list")), "3 times mergerfs")

    section("Coding", "One core encodes 9 data blocks into 7 parities: grid:3x3 with one MDS " \
        "parity, against Reed-Solomon.")
    row("encode", "encoding", "GB/s", "higher")
    target(">=", times(2, value("ISA-L", "encode")), "2 times ISA-L")

    many = shown(ours("files_many")) " files"
    few = shown(ours("files_few")) " files"
    section("Scale and memory", "Files are 256 bytes, with a tenth of them in one directory. " \
        "Operations pick files at random after a fresh mount.")
    row("memory_few", "daemon's peak RSS, " few, "MiB", "")
    row("memory_many", "daemon's peak RSS, " many, "MiB", "lower")
    target("<", 512)
    row("mount_many", "mount, " many, "s", "lower")
    target("<", 2)
    operations = split("stat read create rename unlink", operation, " ")
    for (o = 1; o <= operations; o++) {
        row(operation[o] "_us_many", operation[o] ", " many, "us", "lower")
        target("<=", times(2, ours(operation[o] "_us_few")), "twice the cost at " few)
    }
    row("backlog_memory", "daemon's peak RSS, fast writer on 10 MB/s disks", "MiB", "lower")
    target("<", 512)

    summary = sprintf("Targets: %d met, %d missed", verdicts["met"], verdicts["MISSED"])
    if (verdicts["not judged"]) summary = summary ", " verdicts["not judged"] " not judged for want of a peer"
    summary = summary "."
    if (quick) caveats = caveats " This was a quick run, too small and short to quote."
    if (broken != "") caveats = caveats " These runs broke: " broken "."
    summary = summary caveats
}

# The median of a figure's samples, or "" if there are none.
function value(who, figure,    count, sorted, i, j) {
    count = samples[who, figure]
    if (!count) return ""
    for (i = 1; i <= count; i++) {
        for (j = i; j > 1 && sorted[j - 1] > sample[who, figure, i]; j--) sorted[j] = sorted[j - 1]
        sorted[j] = sample[who, figure, i]
    }
    return sorted[int((count + 1) / 2)]
}

function ours(figure) { return value("batchfs", figure) }

function times(factor, number) { return number == "" ? "" : factor * number }

function best_peer(figure,    c, best, found) {
    best = ""
    for (c = 2; c <= contenders; c++) {
        found = value(contender[c], figure)
        if (found != "" && (best == "" || found > best)) best = found
    }
    return best
}

function shown(number,    text) {
    if (number == "") return ""
    if (number == int(number) || number >= 100) text = sprintf("%.0f", number)
    else return sprintf(number >= 10 ? "%.1f" : "%.2f", number)
    while (match(text, /[0-9][0-9][0-9][0-9](,|$)/)) text = substr(text, 1, RSTART) "," substr(text, RSTART + 1)
    return text
}

function section(title, note) {
    section_title[++sections] = title
    section_note[sections] = note
}

# Adds a row if anyone has the figure. `better` is "higher", "lower", or "" for a mere reference.
function row(figure, label, unit, better,    c) {
    current = 0
    for (c = 1; c <= contenders; c++) {
        if (value(contender[c], figure) == "") continue
        current = rows + 1
        competes[sections, c] = 1
    }
    if (!current) return
    rows++
    section_rows[sections]++
    row_section[rows] = sections
    row_figure[rows] = figure
    row_label[rows] = label
    row_unit[rows] = unit
    row_better[rows] = better
}

# Judges the latest row. `bound` is "" when it depends on something that was not run.
function target(relation, bound, reason,    found, met, t, wording) {
    if (!current) return
    found = ours(row_figure[current])
    if (relation == ">=") { met = found >= bound; wording = "at least" }
    if (relation == ">") { met = found > bound; wording = "above" }
    if (relation == "<=") { met = found <= bound; wording = "at most" }
    if (relation == "<") { met = found < bound; wording = "under" }
    t = ++targets[current]
    if (bound == "") target_text[current, t] = wording " " reason
    else target_text[current, t] = wording " " shown(bound) (reason == "" ? "" : " (" reason ")")
    verdict[current, t] = found == "" ? "MISSED" : bound == "" ? "not judged" : met ? "met" : "MISSED"
    verdicts[verdict[current, t]]++
}
