"""SVG charts: a grid of small panels, one a row, each with a linear scale that starts at zero."""

from __future__ import annotations

from collections.abc import Callable
from html import escape

from model import Entrant, Outcome

INK, FAINT, POLDER_COLOUR, GO_COLOUR, PEER_COLOUR = "#222", "#ddd", "#d95f02", "#1f78b4", "#999"


def colour(entrant: Entrant) -> str:
    if entrant.program.startswith("go-"):
        return GO_COLOUR
    if entrant.program.startswith("tokio-"):
        return PEER_COLOUR
    return POLDER_COLOUR if entrant.program.endswith(("workloads", "server")) else PEER_COLOUR


def text(x: float, y: float, words: str, style: str = "", fill: str = INK) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" fill="{fill}" {style}>{escape(words)}</text>'


def line(points: list[tuple[float, float]], stroke: str, width: int = 1) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{stroke}" stroke-width="{width}"/>'


def grid(caption: str, outcomes: list[Outcome], panel: Callable[[Outcome], list[str]],
         columns: int, width: int, height: int) -> str:
    outcomes = [outcome for outcome in outcomes if outcome.results[0].runs]
    total_height = 36 + height * -(-len(outcomes) // columns)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{columns * width}" '
        f'height="{total_height}" font-family="sans-serif" font-size="12">',
        f"<title>{escape(caption)}</title>",
        '<rect width="100%" height="100%" fill="white"/>',
        text(10, 20, caption),
    ]
    for i, outcome in enumerate(outcomes):
        x, y = i % columns * width, 36 + i // columns * height
        parts += [f'<g transform="translate({x},{y})">', *panel(outcome), "</g>"]
    return "\n".join([*parts, "</svg>\n"])


def bar_panel(outcome: Outcome) -> list[str]:
    """A bar over ten times the shortest but one is cut off, so that the others stay readable."""
    metric, left, room = outcome.row.metric, 150, 230
    results = [result for result in outcome.results if result.runs]
    medians = sorted(result.median(metric) for result in results)
    full = max(value for value in medians if value <= 10 * medians[:2][-1]) or 1
    parts = [text(10, 12, outcome.row.title.replace("`", ""), 'font-weight="bold"')]
    for i, result in enumerate(results):
        value, y = result.median(metric), 22 + 17 * i
        length = max(1, room * min(value / full, 1.04))
        parts += [
            text(left - 6, y + 11, result.entrant.label, 'text-anchor="end"'),
            f'<rect x="{left}" y="{y}" width="{length:.1f}" height="13" '
            f'fill="{colour(result.entrant)}"/>',
            text(left + length + 5, y + 11, metric.show(value)),
        ]
        if value > 1.04 * full:
            parts.append(line([(left + room - 8, y + 14), (left + room - 2, y - 1)], "white", 4))
    return parts


def sweep_panel(outcome: Outcome) -> list[str]:
    metric, left, right, top, bottom = outcome.row.metric, 70, 225, 26, 116
    results = [result for result in outcome.results if result.runs]
    most_workers = max(result.entrant.workers for result in results)
    highest = max(result.median(metric) for result in results)

    def x_of(workers: int) -> float:
        return left + 6 + (right - left - 12) * (workers - 1) / max(1, most_workers - 1)

    parts = [text(left, 14, outcome.row.name, 'font-weight="bold"')]
    for y, label in ((top, metric.show(highest)), (bottom, "0")):
        parts += [line([(left, y), (right, y)], FAINT),
                  text(left - 4, y + 4, label, 'text-anchor="end"')]
    for workers in range(1, most_workers + 1, -(-most_workers // 8)):
        parts.append(text(x_of(workers), bottom + 15, str(workers), 'text-anchor="middle"'))
    for program in dict.fromkeys(result.entrant.program for result in results):
        series = [result for result in results if result.entrant.program == program]
        points = [(x_of(result.entrant.workers),
                   bottom - (bottom - top) * result.median(metric) / highest) for result in series]
        stroke = colour(series[0].entrant)
        parts.append(line(points, stroke, 2))
        parts += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{stroke}"/>' for x, y in points]
    return parts


def bars(outcomes: list[Outcome]) -> str:
    return grid("Medians. Shorter is better.", outcomes, bar_panel, 2, 480, 140)


def sweep(outcomes: list[Outcome]) -> str:
    return grid("Polder (orange) and Go (blue) by the number of workers. Lower is better, except "
                "for http.", outcomes, sweep_panel, 4, 240, 150)
