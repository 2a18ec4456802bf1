"""The page of `demo --report`."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

from flowround.sender_cli.table import Table
from flowround.units import format_size
from flowround_lab.experiment import Run
from flowround_lab.layout import Layout
from flowround_tools.reports.demo_plots import demo_figure
from flowround_tools.reports.demo_summary import RUN_NAMES, comparison, doubts, footnotes
from flowround_tools.reports.html_page import Part, Picture, write_page

NAMED_FAILURES = 20


def write_demo_page(path: Path, title: str, layout: Layout, runs: Mapping[str, Run]) -> None:
    parts: list[Part] = [comparison(runs), *footnotes(runs)]
    parts += [f"Do not rely on these figures: {doubt}." for doubt in doubts(runs)]
    for name, run in runs.items():
        if failed := [(end.flow.id, end.failure) for end in run.outcomes if end.failure]:
            heading = f"{RUN_NAMES[name]}: {len(failed):,} not completed, counted to the run's end"
            parts.append(
                Table(heading, ["Flow", "Why"], failed[:NAMED_FAILURES], text_columns=(0, 1))
            )
    parts.append(Picture("Responses and ports", demo_figure(layout, runs, title)))
    write_page(path, title, [*parts, _by_size(runs)])


def _by_size(runs: Mapping[str, Run]) -> Table:
    by_digits = defaultdict(list)
    for index, outcome in enumerate(runs["tcp"].outcomes):
        by_digits[len(str(outcome.flow.size))].append(index)
    rows = []
    for digits, flows in sorted(by_digits.items()):
        means_s = {
            name: fmean(run.outcomes[index].response_s for index in flows)
            for name, run in runs.items()
        }
        sizes = f"{format_size(10 ** (digits - 1))} to {format_size(10**digits)}"
        means = (f"{mean_s * 1000:,.1f} ms" for mean_s in means_s.values())
        ratio = means_s["flowround"] / means_s["tcp"]
        rows.append([sizes, f"{len(flows):,}", *means, f"{ratio:.2f}"])
    headings = ["Size", "Flows", *(RUN_NAMES[name] for name in runs), "flowround / TCP"]
    return Table("Mean response by size", headings, rows)
