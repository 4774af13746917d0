"""The grid as text tables and as a heat map."""

from __future__ import annotations

import math
import statistics

from catalog import ELAPSED
from charts import INK, text
from grid import ENTRANTS, ONE_WORKER, Cell, Grid, show_work, spread
from model import Entrant
from tables import table

PICTURE_LINK = "![Two workers against one worker, Go and tokio, as heat maps](charts/grid.svg)"
LOSS, EVEN, WIN = (230, 120, 30), (247, 247, 247), (75, 150, 210)
CELL_WIDTH, CELL_HEIGHT, LABEL_WIDTH, TOP, GAP = 46, 20, 116, 88, 7
CENTRED, BOLD = 'text-anchor="middle"', 'font-weight="bold"'


def heading(rival: Entrant) -> str:
    return f"Two workers against {'one' if rival == ONE_WORKER else rival.label}"


def show_gain(gain: float) -> str:
    return f"{gain:.{2 if gain < 10 else 0}f}"


def summary(grid: Grid) -> str:
    """The ceiling and the cells that fall short."""
    parts = [grid.describe_ceiling() + "\n"]
    for title, cells in grid.shortfalls().items():
        listed = ", ".join(f"`{cell.workload.removeprefix('grid-')}` {gain:.2f}x"
                           for cell, gain in cells)
        parts.append(f"- {title}, in {len(cells)} of {len(grid.outcomes)} cells"
                     f"{': ' if cells else ''}{listed}.")
    return "\n".join(parts) + "\n"


def gain_tables(grid: Grid) -> str:
    header = ["Shape", "Capacity", *map(show_work, grid.work_ns)]
    parts = []
    for rival in grid.rivals():
        lines = [[shape, str(capacity), *(show_gain(grid.gain(Cell(shape, capacity, work), rival))
                                          for work in grid.work_ns)]
                 for shape, capacity in grid.lines]
        parts += [f"{heading(rival)}, times as fast:\n",
                  table(header, lines, range(1, len(header)))]
    return "\n".join(parts)


def times_table(grid: Grid) -> str:
    """Each cell's size, and each program's time for an item, with its spread."""
    entrants = [ENTRANTS[0], *grid.rivals()]
    lines = []
    for cell, items in grid.items.items():
        results = (grid.result(cell, entrant) for entrant in entrants)
        lines.append([cell.workload, str(items), *(
            f"{result.median(ELAPSED) * 1000 / items:,.0f} ns ({spread(result):.0%})"
            for result in results)])
    header = ["Workload", "Items", *(entrant.label for entrant in entrants)]
    return table(header, lines, range(1, len(header)))


def shade(gain: float, full: float) -> str:
    """Blue deepens up to a gain of `full`, and orange down to a half."""
    end, depth = (WIN, math.log(gain, full)) if gain >= 1 else (LOSS, -math.log2(gain))
    return "#" + "".join(f"{round(a + (b - a) * min(depth, 1)):02x}" for a, b in zip(EVEN, end))


def tile(x: float, y: float, gain: float, full: float) -> list[str]:
    return [f'<rect x="{x + 1}" y="{y + 1}" width="{CELL_WIDTH - 2}" height="{CELL_HEIGHT - 2}" '
            f'fill="{shade(gain, full)}"/>',
            text(x + CELL_WIDTH / 2, y + 14, show_gain(gain), CENTRED)]


def heat_map(grid: Grid) -> str:
    """It has a background of its own, so that it reads the same on light and dark pages."""
    shapes = list(dict.fromkeys(shape for shape, _ in grid.lines))
    tops = [TOP + CELL_HEIGHT * i + GAP * shapes.index(shape)
            for i, (shape, _) in enumerate(grid.lines)]
    bottom = tops[-1] + CELL_HEIGHT + GAP
    panel_width = max(CELL_WIDTH * len(grid.work_ns), 190) + 16
    width = max(LABEL_WIDTH + panel_width * len(grid.rivals()), 800)
    caption = "How many times as fast Polder is on two workers, by the work for an item."
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + 32}" '
        'font-family="sans-serif" font-size="12">',
        f"<title>{caption}</title>",
        '<rect width="100%" height="100%" fill="white"/>',
        text(10, 20, f"{caption} Blue is faster, and orange slower."),
        text(LABEL_WIDTH - 8, TOP - 7, "Capacity", 'text-anchor="end"'),
    ]
    for i, ((shape, capacity), y) in enumerate(zip(grid.lines, tops)):
        if i == 0 or grid.lines[i - 1][0] != shape:
            parts.append(text(10, y + 14, shape, BOLD))
        parts.append(text(LABEL_WIDTH - 8, y + 14, str(capacity), 'text-anchor="end"'))
    for panel, rival in enumerate(grid.rivals()):
        left = LABEL_WIDTH + panel * panel_width
        parts.append(text(left, TOP - 30, heading(rival), BOLD))
        for column, work in enumerate(grid.work_ns):
            x = left + column * CELL_WIDTH
            parts.append(text(x + CELL_WIDTH / 2, TOP - 7, show_work(work),
                              f'{CENTRED} font-size="11"'))
            for (shape, capacity), y in zip(grid.lines, tops):
                cell = Cell(shape, capacity, work)
                gain = grid.gain(cell, rival)
                parts += tile(x, y, gain, 2 if rival == ONE_WORKER else 4)
    return "\n".join([
        *parts,
        *tile(LABEL_WIDTH, bottom, statistics.median(grid.ceilings), 2),
        text(LABEL_WIDTH + CELL_WIDTH + 6, bottom + 14, grid.describe_ceiling()),
        "</svg>\n"])
