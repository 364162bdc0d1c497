"""Zhao and Wang's tables beside plfe's, and the speed of approximation on exact geometry.

    python benchmarks/paper.py [--largest 320] [PART ...]

Exits with 1 if a target is missed. Times are CPU seconds on one thread.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from threadpoolctl import threadpool_limits

import paper_experiments as experiments
import plfe
from harness import DATA, Targets, best_time, cpu_timed, parse_parts, table
from paper_experiments import KINDS, PARTITIONS, UNIT_SQUARE, measure, trapezoid_error
from plfe import paper

Verdicts = Iterator[tuple[str, bool]]

best_cpu_time = partial(best_time, clock=time.process_time)


def short(error: float) -> str:
    return "–" if np.isnan(error) else f"{error:.1e}"


def calibration(_: argparse.Namespace) -> Verdicts:
    for title, name, published, find in (
        ("The least admissible T", "γ", experiments.LEAST_T, experiments.least_extension),
        ("The least order N", "T", experiments.LEAST_N, experiments.least_order),
    ):
        found = [find(key) for key in published]
        table(title, [name, *published], [["paper", *published.values()], ["plfe", *found]])
        yield f"{title} falls as {name} grows", max(np.diff(found)) <= 0 < found[0] - found[-1]


def patches(_: argparse.Namespace) -> Verdicts:
    rows = []
    for name, published in experiments.SPLIT_ERRORS.items():
        f = getattr(experiments, name)
        one, two = (trapezoid_error(f, experiments.smooth_side, n, "direct") for n in (1, 2))
        rows.append([name, *map(short, (published[0], one, published[1], two))])
        yield f"Splitting the patch gains four digits for {name}", two < 1e-4 * one
    table("One patch, and two", ["f", "one: paper", "plfe", "two: paper", "plfe"], rows)

    rough = partial(trapezoid_error, experiments.u2, experiments.rough_side)
    errors = [rough(1, "direct"), rough(1, "cover"), rough(2, "cover")]
    rows = [["paper", *map(short, experiments.COVER_ERRORS)], ["plfe", *map(short, errors)]]
    table("A rough patch", ["", "no cover", "one cover", "two covers"], rows)
    yield "Each cover lowers the error", errors[0] > errors[1] > errors[2]


def domains(_: argparse.Namespace) -> Verdicts:
    runs = {(curve, cells): measure(paper.gentle, curve, cells) for curve, cells in PARTITIONS}
    rows, by_kind = [], []
    for (curve, cells), (count, largest, mean) in PARTITIONS.items():
        run, goal = runs[curve, cells], np.nanmax(largest) / (10 if cells == 20 else 1)
        share = run.samples / (625 * count)
        errors = map(short, (np.nanmax(largest), run.errors.max()))
        rows.append([curve, cells, count, len(run.errors), f"{share:.2f}", *errors])
        for source, pairs in (
            ("paper", zip(largest, mean, strict=True)),
            ("plfe", ((run.of_kind(k).max(), run.of_kind(k).mean()) for k in KINDS)),
        ):
            by_kind.append([curve, cells, source, *(f"{short(a)} / {short(b)}" for a, b in pairs)])
        met = run.errors.max() <= goal and share <= 2 and "cut" not in run.kinds
        yield f"The {curve} domain at K = {cells} is within {goal:.1e}", met
    header = ["domain", "K", "patches: paper", "plfe", "samples ÷ paper's", "error: paper", "plfe"]
    table("Whole domains", header, rows)
    table("By kind of patch: largest / mean error", ["domain", "K", "", *KINDS], by_kind)

    direct, covered = (measure(paper.gentle, "rough", 20, way) for way in ("direct", "cover"))
    rows = [
        ["gentle, no cover", short(experiments.WITHOUT_COVER), short(direct.errors.max())],
        ["gentle, with the cover", short(experiments.WITH_COVER), short(covered.errors.max())],
    ]
    for name, published in experiments.HARD_ERRORS.items():
        error = measure(getattr(paper, name), "rough", 20).errors.max()
        rows.append([name, short(published), short(error)])
        yield f"{name} is within {published / 10:.1e}", error <= published / 10
    table("The rough domain at K = 20", ["f", "paper", "plfe"], rows)


def speed(options: argparse.Namespace) -> Verdicts:
    def from_scratch() -> Any:
        domain = plfe.Domain.from_curve(paper.rough_curve)
        return plfe.approximate(paper.gentle, domain, cells=20, bounds=UNIT_SQUARE)

    u = from_scratch()
    whole, rows, each = best_cpu_time(from_scratch), [], []
    for cells in (k for k in (10, 20, 40, 80, 160, 320, 640) if k <= options.largest):
        build = partial(plfe.partition, u.domain, cells=cells, bounds=UNIT_SQUARE)
        graph = build()
        times = (
            best_cpu_time(build, 2),
            best_cpu_time(partial(plfe.approximate, paper.gentle, graph), 2),
        )
        each.append(sum(times) / len(graph))
        figures = *(f"{seconds:.2f}" for seconds in times), f"{each[-1] * 1e6:.0f}"
        rows.append([cells, f"{cells**2:,}", f"{len(graph):,}", *figures])
    table("Time against K²", ["K", "K²", "patches", "build, s", "solve, s", "µs a patch"], rows)
    yield f"From the curve to the result at K = 20 takes {whole:.2f} s, under 1", whole < 1
    yield "The time for a patch does not grow with K", each[-1] <= 1.25 * min(each[:-1])

    points = np.random.default_rng(1).random((2, 2_600_000))
    x, y = np.ascontiguousarray(points[:, u.domain.contains(*points)][:, :1_000_000])
    nodes = np.linspace(0, 1, 481)  # The spacing of the paper's own samples at K = 20.
    spline = RectBivariateSpline(nodes, nodes, paper.gentle(nodes[:, None], nodes))
    rows, times = [], []
    for name, evaluate in (("plfe", u), ("RectBivariateSpline.ev, 481² nodes", spline.ev)):
        error = np.abs(evaluate(x, y) - paper.gentle(x, y)).max()
        times.append(best_cpu_time(partial(evaluate, x, y)))
        rows.append([name, f"{times[-1]:.2f}", short(error)])
    table(f"{len(x):,} scattered points, all inside the domain", ["", "s", "error"], rows)
    yield (
        f"Evaluation is {times[1] / times[0]:.1f} times as fast as the spline",
        times[0] < times[1],
    )


def ocean(_: argparse.Namespace) -> Verdicts:
    if not (path := DATA / "ne_50m_ocean.geojson").exists():
        print(f"\nThe ocean is left out: {path.name} is not in PLFE_TEST_DATA.")
        return
    graph, seconds = cpu_timed(
        partial(plfe.partition, plfe.Domain.from_file(path), cells=(360, 180))
    )
    counts = graph.counts()
    table("The ocean at 360 × 180 cells", [*counts, "s"], [[*counts.values(), f"{seconds:.1f}"]])
    yield "The ocean is partitioned within 10 s", seconds < 10


def main() -> int:
    parts = {part.__name__: part for part in (calibration, patches, domains, speed, ocean)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--largest", type=int, default=320, choices=(20, 40, 80, 160, 320, 640))
    options, targets = parse_parts(parser, parts), Targets()
    with threadpool_limits(1):
        verdicts = [verdict for name in options.parts for verdict in parts[name](options)]
    print()
    for text, met in verdicts:
        targets.expect(text, met)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
