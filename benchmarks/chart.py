#!/usr/bin/env python3
"""Draws docs/speed.svg from the first table of workloads in docs/performance.md."""

import itertools
import math

from harness import ROOT

LEFT, DECADE, PITCH = 90, 170, 24


def main() -> None:
    lines = (ROOT / "docs/performance.md").read_text().splitlines()
    table = itertools.takewhile(str.strip, itertools.dropwhile(lambda line: not line.startswith("| Workload"), lines))
    heading, _, *rows = ([cell.strip() for cell in line.split("|")] for line in table)
    speeds = [(row[1], float(row[heading.index("Speed")].rstrip("×"))) for row in rows if "mean" not in row[1]]
    bottom = 30 + PITCH * len(speeds)
    parts = [f'<text x="{LEFT}" y="18">Times as fast as Ascent, on one core, with compile time counted</text>']
    for power in range(4):
        x = LEFT + DECADE * power
        parts.append(
            f'<path d="M{x} 28V{bottom}" stroke="#ccc"/><text x="{x - 8}" y="{bottom + 16}">{10**power}×</text>'
        )
    for at, (name, speed) in enumerate(sorted(speeds, key=lambda pair: -pair[1])):
        y, width = 32 + PITCH * at, round(DECADE * math.log10(speed))
        parts.append(
            f'<text x="10" y="{y + 13}">{name}</text><text x="{LEFT + width + 6}" y="{y + 13}">{speed:g}×</text>'
        )
        parts.append(f'<rect x="{LEFT}" y="{y}" width="{width}" height="17" fill="#2f6fdb"/>')
    start = f'<svg xmlns="http://www.w3.org/2000/svg" width="660" height="{bottom + 26}" font-family="sans-serif"'
    paper = '<rect width="100%" height="100%" fill="#fff"/>'
    (ROOT / "docs/speed.svg").write_text("\n".join([start + ' font-size="13">', paper, *parts, "</svg>\n"]))


if __name__ == "__main__":
    main()
