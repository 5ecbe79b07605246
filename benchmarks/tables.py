"""Markdown for the benchmarks' reports."""

import math
from collections.abc import Iterable, Sequence

from benchmarks.workers import Row


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A headed table, or nothing if there are no rows. None and NaN are shown as a dash."""
    body = [f"| {' | '.join(map(cell, row))} |" for row in rows]
    head = [f"## {title}", "", f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
    return "\n".join([*head, *body, "", ""]) if body else ""


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return str(value).replace("|", r"\|").replace("\n", " ")


def failures(rows: Iterable[Row], keys: Sequence[str]) -> str:
    """The rows that gave no result, each named by its `keys`."""
    failed = ([*(row[key] for key in keys), row["failure"]] for row in rows if "failure" in row)
    return table("Runs that gave no result", [*keys, "reason"], failed)
