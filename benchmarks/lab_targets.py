"""The limits that flowround must hold in the lab, each against a baseline on the same flows.

    python -m benchmarks.lab_targets [CASE ...] [--seeds 1,2] [--results FILE [--resume]]

It shares its runs and its results file with `lab_comparison`. A median is settled once most seeds
agree, so the last seeds run only where they could change a verdict, or if a case wants them all.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from benchmarks.lab_comparison import Results, Trial, add_results_options, numbers
from benchmarks.table import Row, add_cases, show
from flowround_lab import isolation

NAMES = {
    "mean_ms": "mean",
    "declared_mean_ms": "mean of the declared half",
    "undeclared_mean_ms": "mean of the undeclared half",
    "group_mean_ms": "mean of a group",
    "p99_ms": "p99",
    "max_ms": "last flow's end",
    "small_mean_ms": "mean under 20 kB",
    "small_p99_ms": "p99 under 20 kB",
    "p99_to_100kb_ms": "p99 up to 100 kB",
    "planned_share": "share of granted bytes in an LP plan",
    "meter_drops": "packets dropped by meters",
    "agent_cores": "cores of the busiest agent",
    "controller_cores": "cores of the controller and its solver",
}
OVER_SEEDS = {"median": median, "highest": max}
HERE = Path(__file__).parent

Values = Callable[[str, str], list[float]]


def listed(values: Sequence[float], digits: int) -> str:
    return ", ".join(f"{value:,.{digits}f}" for value in values)


@dataclass(frozen=True)
class Ratio:
    """A figure of `run` over that of `peer`, seed by seed. With no `most`, it is only shown."""

    run: str
    peer: str
    key: str
    most: float | None = None
    over_seeds: str = "median"

    @property
    def runs(self) -> tuple[str, ...]:
        return self.peer, self.run

    def row(self, values: Values) -> Row:
        ours, theirs = values(self.run, self.key), values(self.peer, self.key)
        pairs = zip(ours, theirs, strict=True)
        ratios = [mine / other for mine, other in pairs]
        ratio = OVER_SEEDS[self.over_seeds](ratios)
        digits, unit = (1, " ms") if self.key.endswith("_ms") else (3, "")
        figure = f"{listed(ours, digits)}{unit}\nratios {listed(ratios, 2)}"
        row = Row(
            f"{self.run}, {NAMES[self.key]}",
            f"{figure}\n{self.over_seeds} {ratio:.3f}",
            f"{self.peer}: {listed(theirs, digits)}",
            "",
        )
        if self.most is None:
            return row
        return replace(row, target=f"at most {self.most:.2f}", met=ratio <= self.most)


@dataclass(frozen=True)
class Bound:
    """A count or a share of `run` alone. With neither `least` nor `most`, it is only shown."""

    run: str
    key: str
    least: float = 0
    most: float = float("inf")
    over_seeds: str = "median"

    @property
    def runs(self) -> tuple[str, ...]:
        return (self.run,)

    def row(self, values: Values) -> Row:
        each = values(self.run, self.key)
        value = OVER_SEEDS[self.over_seeds](each)
        figure = f"{', '.join(f'{one:.3g}' for one in each)}\n{self.over_seeds} {value:.3g}"
        row = Row(f"{self.run}, {NAMES[self.key]}", figure, "", "")
        if not self.least and self.most == float("inf"):
            return row
        limit = f"at least {self.least:g}" if self.least else f"at most {self.most:g}"
        return replace(row, target=limit, met=self.least <= value <= self.most)


@dataclass(frozen=True)
class Case:
    """With `every_seed`, as for the README's figures, no seed is left out."""

    traffic: Trial
    limits: Sequence[Ratio | Bound]
    seeds: Sequence[int] = (1, 2, 3)
    every_seed: bool = False


OBSERVED = "lp+observed+queues"
HALF_UNDECLARED = Trial("quarter-gigabit", undeclared=0.5)
CASES = {
    "gigabit": Case(
        Trial("gigabit"),
        [
            Ratio("lp", "cubic", "mean_ms", 0.65),
            Ratio("lp", "cubic", "mean_ms", 0.75, "highest"),
            Ratio("lp", "cubic", "p99_to_100kb_ms", 0.55),
            Ratio("lp", "cubic", "p99_ms", 1.0),
            Ratio("lp+queues", "sized", "mean_ms", 0.95),
            Ratio("lp+queues", "sized", "p99_to_100kb_ms", 1.25),
            Ratio("lp", "srpt", "mean_ms", 1.0),
            Bound("lp", "planned_share"),
            Bound("lp", "meter_drops", most=0, over_seeds="highest"),
            Bound("lp+queues", "meter_drops", most=0, over_seeds="highest"),
            Bound("lp", "controller_cores"),
        ],
        seeds=(1, 2, 3, 4, 5),
        every_seed=True,
    ),
    "undeclared": Case(
        HALF_UNDECLARED,
        [
            Ratio(run, "cubic", half, 1.05)
            for run in ("lp", "lp+queues")
            for half in ("declared_mean_ms", "undeclared_mean_ms")
        ],
        seeds=(1, 2, 3, 4, 5),
        every_seed=True,
    ),
    "restores": Case(
        Trial("storage", "restores", duration_s=15),
        [
            Ratio("lp+group", "cubic", "group_mean_ms", 0.55),
            Ratio("lp+group", "sized", "group_mean_ms", 0.70),
            Ratio("lp+group", "sebf+group", "group_mean_ms", 1.0),
        ],
        seeds=(1, 2, 3, 4, 5),
        every_seed=True,
    ),
    "restores-1g": Case(
        Trial("linux-bridge", "restores", duration_s=15),
        [
            Ratio("lp+group", "cubic", "group_mean_ms", 0.60),
            Ratio("lp+group+queues", "cubic", "group_mean_ms", 0.60),
            Ratio("lp+group", "sized", "group_mean_ms"),
        ],
        every_seed=True,
    ),
    "websearch-1g": Case(
        Trial("linux-bridge"),
        [Ratio("lp", "cubic", "mean_ms", 0.75), Ratio("lp+queues", "cubic", "mean_ms", 0.70)],
    ),
    # In the incasts from a file the flows are the same each time, so the seeds only count repeats.
    "incast-1g": Case(
        Trial(str(HERE / "incast-1g.yaml"), str(HERE / "incast-10-senders.csv")),
        [Ratio("lp", "cubic", "mean_ms", 0.70), Ratio("lp", "cubic", "max_ms")],
    ),
    "incast-10g": Case(
        Trial(str(HERE / "incast-10g.yaml"), str(HERE / "incast-10-senders.csv")),
        [
            Ratio("lp", "cubic", "mean_ms", 0.88),
            Ratio("lp+queues", "cubic", "mean_ms", 0.88),
            Ratio("lp", "cubic", "max_ms"),
        ],
    ),
    "incast-5g": Case(
        Trial(str(HERE / "incast-5g.yaml"), str(HERE / "incast-20-senders.csv")),
        [
            Ratio("lp", "ideal", "mean_ms", 1.1),
            Ratio("lp", "cubic", "mean_ms"),
            Ratio("lp", "cubic", "max_ms", 1.04),
        ],
    ),
    # CUBIC shares a port unevenly, which lowers its mean. So the mean is shown beside that of a
    # perfect schedule.
    "incast-5g-4-senders": Case(
        Trial(str(HERE / "incast-5g.yaml"), str(HERE / "incast-4-senders.csv")),
        [
            Ratio("lp", "cubic", "mean_ms"),
            Ratio("ideal", "cubic", "mean_ms"),
            Ratio("lp", "cubic", "max_ms", 1.04),
        ],
    ),
    "jobs": Case(
        Trial("gigabit", "jobs"),
        [
            Ratio("lp+group", "cubic", "group_mean_ms", 0.70),
            Ratio("lp+group", "lp+average", "group_mean_ms", 1.0),
            Ratio("lp+group", "sized", "group_mean_ms"),
            Ratio("ideal+group", "cubic", "group_mean_ms"),
        ],
    ),
    "rack": Case(
        Trial("rack", already_open=False),
        [
            Ratio("lp", "cubic", "mean_ms", 0.60),
            Ratio("lp", "cubic", "small_p99_ms"),
            Bound("lp", "planned_share"),
        ],
    ),
    "incast": Case(
        Trial("rack", "incast", duration_s=10, already_open=False),
        [Ratio("lp", "cubic", "mean_ms", 0.75), Ratio("lp+one-table", "cubic", "mean_ms", 0.75)],
    ),
    "leaf-spine": Case(
        Trial("leaf-spine", already_open=False), [Ratio("lp", "cubic", "mean_ms", 0.75)]
    ),
    "requested": Case(
        Trial("rack", str(HERE / "incast-3-senders.csv"), already_open=False),
        [
            Ratio("lp+requested", "cubic", "mean_ms", 0.82),
            Ratio("lp+requested", "cubic", "max_ms", 1.1),
        ],
        seeds=(1, 2, 3, 4, 5),
        every_seed=True,
    ),
    "requested-restores": Case(
        Trial("storage", "restores", already_open=False, shard_s=1.0),
        [Ratio("lp+group+requested", "cubic", "group_mean_ms", 0.9)],
        every_seed=True,
    ),
    "observed": Case(
        Trial("rack"),
        [
            Ratio(OBSERVED, "cubic", "mean_ms", 1.0),
            Ratio(OBSERVED, "cubic", "small_p99_ms", 0.35),
            Ratio(OBSERVED, "aged", "mean_ms"),
            Ratio(OBSERVED, "aged", "small_p99_ms"),
        ],
    ),
}


def case_rows(case: Case, results: Results, *, resume: bool) -> Iterator[Row]:
    measured: dict[Trial, None] = {}
    seeds_of: dict[Ratio | Bound, list[int]] = {limit: [] for limit in case.limits}

    def row(limit: Ratio | Bound, seeds: Sequence[int]) -> Row:
        def values(run: str, key: str) -> list[float]:
            return [results[replace(case.traffic, run=run, seed=seed)][key] for seed in seeds]

        return limit.row(values)

    def is_settled(limit: Ratio | Bound) -> bool:
        verdicts = Counter(row(limit, [seed]).met for seed in seeds_of[limit])
        most_agree = 2 * max(verdicts.values(), default=0) > len(case.seeds)
        return most_agree and limit.over_seeds == "median" and not case.every_seed

    for seed in case.seeds:
        limits = [limit for limit in case.limits if not is_settled(limit)]
        runs = dict.fromkeys(run for limit in limits for run in limit.runs)
        trials = [replace(case.traffic, run=run, seed=seed) for run in runs]
        results.measure(trials, resume=resume)
        measured |= dict.fromkeys(trials)
        for limit in limits:
            seeds_of[limit].append(seed)
    completed, sent = (sum(results[t][key] for t in measured) for key in ("completed", "flows"))
    yield Row("flows completed", f"{completed:,} of {sent:,}", "", "all", completed == sent)
    yield from (row(limit, seeds) for limit, seeds in seeds_of.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_cases(parser, CASES)
    parser.add_argument("--seeds", type=numbers, help="with commas; each case has its own")
    add_results_options(parser)
    options = parser.parse_args()
    isolation.enter()
    results = Results(options.results)

    def rows() -> Iterator[Row]:
        for name in options.cases or CASES:
            case = replace(CASES[name], seeds=options.seeds or CASES[name].seeds)
            for row in case_rows(case, results, resume=options.resume):
                yield replace(row, work=f"{name}: {row.work}")

    show(rows())


if __name__ == "__main__":
    main()
