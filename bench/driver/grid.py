"""The grid: each shape at each capacity and amount of work, and what two cores can gain at best."""

from __future__ import annotations

import itertools
import statistics
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from catalog import ELAPSED, GO, POLDER, PTHREADS, TOKIO, alone
from model import Entrant, Outcome, Result, Row
from runner import Runner

SHAPES = ("pipeline", "pool", "fan-in", "fan-out")
CAPACITIES = (0, 1, 64, 1024)
WORK_NS = (0, 100, 300, 1000, 3000, 10_000, 100_000)
ONE_WORKER = alone(POLDER)
ENTRANTS = (POLDER, ONE_WORKER, GO, TOKIO)
CELL_US = 60_000
# Not a multiple of eight, so that producers get unequal shares.
CHECK_ITEMS = 203


def show_work(nanoseconds: int) -> str:
    return f"{nanoseconds / 1000:g} µs" if nanoseconds >= 1000 else f"{nanoseconds} ns"


@dataclass(frozen=True)
class Cell:
    shape: str
    capacity: int
    work_ns: int

    @property
    def workload(self) -> str:
        return f"grid-{self.shape}:{self.capacity}:{self.work_ns}"

    def row(self, entrants: tuple[Entrant, ...]) -> Row:
        return Row(self.workload, self.workload, 0, CHECK_ITEMS, entrants, metric=ELAPSED)


def spread(result: Result) -> float:
    low, high = result.extremes(ELAPSED)
    return (high - low) / result.median(ELAPSED)


@dataclass
class Grid:
    lines: list[tuple[str, int]]
    work_ns: Sequence[int]
    outcomes: dict[Cell, Outcome]
    items: dict[Cell, int]
    # What two threads gained over one, each time that was measured.
    ceilings: list[float]

    def result(self, cell: Cell, entrant: Entrant) -> Result:
        return next((result for result in self.outcomes[cell].results
                     if result.entrant == entrant), Result(entrant))

    def rivals(self) -> list[Entrant]:
        cell = next(iter(self.outcomes))
        return [entrant for entrant in ENTRANTS[1:] if self.result(cell, entrant).runs]

    def gain(self, cell: Cell, rival: Entrant) -> float:
        """How many times as fast as `rival` two workers are."""
        return self.result(cell, rival).times_worse_than(self.result(cell, POLDER), ELAPSED)

    def shortfalls(self) -> dict[str, list[tuple[Cell, float]]]:
        def where(rival: Entrant, test: Callable[[Cell, float], bool]) -> list[tuple[Cell, float]]:
            gains = ((cell, self.gain(cell, rival)) for cell in self.outcomes)
            return [(cell, gain) for cell, gain in gains if test(cell, gain)]

        def behind_go(cell: Cell, gain: float) -> bool:
            return 1 / gain - 1 > max(spread(self.result(cell, each)) for each in (POLDER, GO))

        found = {
            "Two workers take over a tenth longer than one":
                where(ONE_WORKER, lambda _, gain: 1 / gain > 1.1),
            "From 1 µs up, two workers give under 1.6x":
                where(ONE_WORKER, lambda cell, gain: cell.work_ns >= 1000 and gain < 1.6),
        }
        if GO in self.rivals():
            found["Slower than Go by more than the spread"] = where(GO, behind_go)
        return found

    def describe_ceiling(self) -> str:
        return (f"Ceiling: two threads that only do the arithmetic are "
                f"{statistics.median(self.ceilings):.2f}x as fast as one "
                f"({min(self.ceilings):.2f}x to {max(self.ceilings):.2f}x during the run).")


def items_for(runner: Runner, cell: Cell) -> int:
    """As many as one worker handles in CELL_US, going by the faster of two short trials."""
    trial = max(16, 4_000_000 // (cell.work_ns + 100))
    result = runner.measure(cell.row((ONE_WORKER,)), trial, 2).results[0]
    return max(16, round(trial * CELL_US / result.extremes(ELAPSED)[0]))


def measure_ceiling(runner: Runner, repeats: int) -> float:
    row = Row("two-halves", "", 0, 0, (PTHREADS, alone(PTHREADS)))
    two, one = runner.measure(row, runner.steps_per_ms * CELL_US // 1000, repeats).results
    return one.times_worse_than(two, ELAPSED)


def measure(runner: Runner, shapes: Sequence[str], capacities: Sequence[int],
            work_ns: Sequence[int], entrants: tuple[Entrant, ...], repeats: int) -> Grid:
    grid = Grid(list(itertools.product(shapes, capacities)), work_ns, {}, {}, [])
    for shape, capacity in grid.lines:
        grid.ceilings.append(measure_ceiling(runner, repeats))
        for cell in (Cell(shape, capacity, work) for work in work_ns):
            if sys.stderr.isatty():
                print(f"\r\033[Kmeasuring {cell.workload}", end="\r", file=sys.stderr)
            grid.items[cell] = items_for(runner, cell)
            grid.outcomes[cell] = runner.measure(cell.row(entrants), grid.items[cell], repeats)
    return grid
