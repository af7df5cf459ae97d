# The tables and charts of docs/performance.md, from what `benchmark` printed.

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
def figure($work; $system): .figures[$work][$system] | if . then median else null end;

# Each compares a `system` (Penstock's mount or client) with a `rival`: Ceph, the better of the peers,
# or the device's rate at the work `limit` divided by `copies`. `scale` turns operations into MiB.
def comparisons: [
  {work: "write-4m-single", title: "4 MiB writes, one copy (MiB/s)", scale: 4, limit: "write-4m", copies: 1, target: 0.85},
  {work: "write-4m", title: "4 MiB writes (MiB/s)", scale: 4, limit: "write-4m", copies: 3, target: 0.85},
  {work: "write-4m-coded", title: "4 MiB writes, 2+1 (MiB/s)", scale: 4, limit: "write-4m", copies: 1.5, target: 0.85},
  {work: "read-4m", title: "4 MiB reads (MiB/s)", scale: 4, limit: "read-4m", copies: 1, target: 0.9},
  {work: "write-4k", title: "4 KiB writes, depth 32 (op/s)", target: 10},
  {work: "write-4k-alone", title: "4 KiB writes, depth 1 (op/s)", target: 5},
  {work: "randread-4k", title: "4 KiB random reads, depth 32 (op/s)", target: 3.5},
  {work: "ior-easy-write", title: "IOR easy, write (MiB/s)", target: 2},
  {work: "ior-easy-write", title: "IOR easy, write, preloaded (MiB/s)", system: "preload"},
  {work: "ior-easy-read", title: "IOR easy, read (MiB/s)", target: 2},
  {work: "ior-easy-read", title: "IOR easy, read, preloaded (MiB/s)", system: "preload"},
  {work: "ior-hard-write", title: "IOR hard, write (MiB/s)", target: 2},
  {work: "ior-hard-write", title: "IOR hard, write, preloaded (MiB/s)", system: "preload", target: 4},
  {work: "ior-hard-read", title: "IOR hard, read (MiB/s)"},
  {work: "ior-hard-read", title: "IOR hard, read, preloaded (MiB/s)", system: "preload"},
  (("own", "shared") as $place | (["creation", "create"], ["stat", "stat"], ["removal", "remove"]) as [$phase, $verb]
    | {work: "mdtest-\($place)-\($phase)", title: "mdtest \($verb), \($place) directory (files/s)", target: 5}),
  (("write", "read") as $way
    | {work: "dd-\($way)", title: "dd, \($way) (MiB/s)"},
      {work: "dd-\($way)", title: "dd, \($way), preloaded (MiB/s)", system: "preload"}),
  {work: "write-4m-cpu", title: "Daemons' processor time (s for a GiB written)", is_cost: true, target: 3},
  {work: "osd-memory", title: "Peak memory of an OSD (MiB)", is_cost: true, target: 3}
];

# Those that were measured, with their figures.
def rows: . as $run | comparisons[] | . as $row
  | def scaled($work; $system): $run | figure($work; $system) | if . then . * ($row.scale // 1) else null end;
  . + {ours: scaled(.work; .system // "penstock"), ceph: scaled(.work; "ceph"), gluster: scaled(.work; "gluster"),
       device: (scaled(.limit // .work; "device") | if . then . / ($row.copies // 1) else null end)}
  | select(.ours and (.device or (.limit | not)))
  | . + if .limit then {rival: "the device", ratio: (.ours / .device)}
    elif .is_cost then {rival: "Ceph", ratio: (.ceph / .ours)}
    elif .gluster > .ceph then {rival: "GlusterFS", ratio: (.ours / .gluster)}
    else {rival: "Ceph", ratio: (.ours / .ceph)} end
  | .is_missed = (.target != null and .ratio < .target);

def rounded: if . == null then "" elif . >= 100 then round elif . >= 10 then . * 10 | round / 10 else . * 100 | round / 100 end;

def tables:
  "| Work | Penstock | Ceph | GlusterFS | Device | Ratio | To | Target |",
  "|---|--:|--:|--:|--:|--:|---|--:|",
  (rows | "| \(.title) | \([.ours, .ceph, .gluster, .device, .ratio | rounded | tostring] | join(" | ")) | \(.rival) | \(.target // "")\(if .is_missed then ", **missed**" else "" end) |"),
  "",
  "The medians of \(.rounds) rounds, on \(.cores) cores (\(.processor)) with Linux \(.kernel). The hypervisor took \(.stolen_percent)% of their time.";

def svg($width; $height; elements):
  "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 \($width) \($height)' font-family='sans-serif' font-size='12'>",
  "<rect width='100%' height='100%' fill='white'/>", elements, "</svg>";
def text($x; $y; $anchor; $words): "<text x='\($x | round)' y='\($y | round)' text-anchor='\($anchor)'>\($words | @html)</text>";
def line($x1; $y1; $x2; $y2; $colour):
  "<path d='M\($x1 | round) \($y1 | round)L\($x2 | round) \($y2 | round)' stroke='\($colour)'/>";

# A bar for each ratio that has a target, on a scale of doublings.
def targets_chart: [rows | select(.target)] as $rows | (50 + 22 * ($rows | length)) as $foot
  | def across: 300 + 60 * ([[log2 + 2, 0] | max, 7] | min);
  svg(860; $foot + 30;
    text(430; 20; "middle"; "Penstock's ratio to its rival. The stroke marks the target."),
    ((0.25, 0.5, 1, 2, 4, 8, 16, 32) | line(across; 35; across; $foot; "#ddd"), text(across; $foot + 18; "middle"; "\(.)×")),
    ($rows | to_entries[] | (45 + 22 * .key) as $y | .value
      | text(290; $y + 12; "end"; .title | sub(" \\([^(]*\\)$"; "")),
        "<rect x='300' y='\($y)' width='\(.ratio | across - 300 | round)' height='16' fill='\(if .is_missed then "#e69f00" else "#0072b2" end)'/>",
        (.target | line(across; $y - 2; across; $y + 18; "black")),
        text(730; $y + 12; "start"; "\(.ratio | rounded)× \(.rival)")));

# IOR's rate by the number of tasks: a panel for writing and one for reading.
def sweep_chart: . as $run
  | [["penstock", "Penstock", "#0072b2"], ["ceph", "Ceph", "#d55e00"], ["gluster", "GlusterFS", "#009e73"]] as $systems
  | svg(860; 330;
    ($systems | to_entries[] | (290 + 100 * .key) as $x | .value as [$_, $name, $colour]
      | "<rect x='\($x)' y='312' width='16' height='4' fill='\($colour)'/>", text($x + 22; 318; "start"; $name)),
    (([60, "write"], [490, "read"]) as [$left, $way]
      | def rate($system; $step): $run | figure("sweep-\(pow(2; $step))-\($way)"; $system);
      ([rate($systems[][0]; range(6)) | values, 1] | max / 400 | ceil * 400) as $top
      | def up: 260 - 220 * . / $top;
      text($left + 170; 22; "middle"; "IOR \($way), a file for each task (MiB/s)"),
      text($left + 170; 296; "middle"; "Tasks"),
      (range(5) * $top / 4 | line($left; up; $left + 340; up; "#ddd"), text($left - 6; up + 4; "end"; .)),
      (range(6) | text($left + 68 * .; 278; "middle"; pow(2; .))),
      ($systems[] as [$system, $_, $colour]
        | [range(6) as $step | rate($system; $step) | values | "\($left + 68 * $step),\(up | round)"]
        | "<polyline points='\(join(" "))' fill='none' stroke='\($colour)' stroke-width='2'/>")));
