"""Tables that read well in a terminal and in a notebook."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

_FORMATS = {"r_hat": ".3f", "ess": ",.0f", "ess_bulk": ",.0f", "ess_tail": ",.0f", "weight": ".4f"}
_FORMATS["probability"] = ".3g"


class Table(dict[str, Any]):
    """Columns by name. `pandas.DataFrame(table)` takes it as it is."""

    def _cells(self) -> list[list[str]]:
        columns = [[_cell(name, value) for value in values] for name, values in self.items()]
        return [list(self), *map(list, zip(*columns, strict=True))]

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        )

    def _repr_html_(self) -> str:
        head, *body = self._cells()
        rows = "".join(_html_row("td", row) for row in body)
        return f"<table><thead>{_html_row('th', head)}</thead><tbody>{rows}</tbody></table>"


def shortened(table: Table, count: int) -> Table:
    """The first rows, and a row of dots if there are more."""
    if len(next(iter(table.values()))) <= count:
        return table
    return Table({name: [*values[:count], "..."] for name, values in table.items()})


def as_text(parts: Sequence[str | Table]) -> str:
    return "\n\n".join(map(str, parts))


def as_html(parts: Sequence[str | Table]) -> str:
    return "".join(
        part._repr_html_() if isinstance(part, Table) else f"<p>{html.escape(part)}</p>"
        for part in parts
    )


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    default = ".2g" if column in ("error", "mcse_mean") else ".4g"
    return format(value, _FORMATS.get(column, default))


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
