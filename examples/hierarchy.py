"""Fit a centred hierarchy to a CSV file that has a header, and a row for each observation.

    python examples/hierarchy.py radon.csv --group county --outcome log_radon --predictors floor
    python examples/hierarchy.py schools.csv --group school --outcome effect --error se

    outcome ~ N(its group's effect + predictors . slopes, noise), or with the row's known error
    effect ~ N(mean, spread)

The priors are weak, and take their units from the data. With s the outcomes' deviation, the mean is
N(their average, 10 s), a slope is N(0, 10 s / its predictor's deviation), and the spread and the
noise are half-Cauchy with scale s. Rows with a missing value are left out, and counted.
"""

import argparse
import csv
import io
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import raptor_jax as rj

MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
WIDTH = 10.0  # of the normal priors, in the data's deviations


class Table(NamedTuple):
    groups: list[str]
    numbers: np.ndarray
    """A row for each observation, and a column for each name that was asked for."""
    num_missing: int


def _plain(text: str) -> str:
    return " ".join(text.replace("_", " ").casefold().split())


def _text(path: Path) -> str:
    contents = path.read_bytes()
    if contents[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return contents.decode("utf-16")
    try:
        return contents.decode("utf-8-sig")
    except UnicodeDecodeError:
        return contents.decode("cp1252")


def _rows(text: str, names: list[str]) -> list[tuple[int, list[str]]]:
    """Each line's number and its cells in these columns, below the first line that names all."""
    wanted = list(map(_plain, names))
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        headers = (list(map(_plain, row)) for _, row in rows)
        if header := next((row for row in headers if set(wanted) <= set(row)), None):
            break
    else:
        first = text.strip().partition("\n")[0][:200].strip()
        raise ValueError(f"no line names all of {', '.join(names)}. The first is: {first}")
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise ValueError(f"two columns are called {twice[0]}. Rename one.")
    kept = []
    for line, row in rows:
        if not any(row) or row[0].startswith("# ") or list(map(_plain, row)) == header:
            continue
        if any(row[len(header) :]):
            raise ValueError(f"line {line} has {len(row)} cells, but the header has {len(header)}.")
        row += [""] * len(header)
        kept.append((line, [row[header.index(name)] for name in wanted]))
    return kept


def _number(cell: str, decimal: str, place: str) -> float:
    other = "," if decimal == "." else "."
    try:
        number = float(cell.replace(decimal, ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if other in cell:
        raise ValueError(
            f"{place} is {cell!r}. If {other!r} marks decimals, pass --decimal {other}"
        )
    if not math.isfinite(number):
        raise ValueError(f"{place} is {cell!r}, which is not a finite number.")
    return number


def read_table(path: Path, group: str, names: list[str], decimal: str = ".") -> Table:
    rows = _rows(_text(path), [group, *names])
    whole = [(line, row) for line, row in rows if not MISSING & set(map(_plain, row))]
    numbers = [
        [_number(x, decimal, f"{name} on line {line}") for name, x in zip(names, row, strict=True)]
        for line, (_, *row) in whole
    ]
    if len(set(groups := [row[0] for _, row in whole])) < 2:
        raise ValueError(f"a hierarchy needs whole rows from two or more values of {group}.")
    return Table(groups, np.array(numbers), len(rows) - len(whole))


def fit(
    groups: list[str], y: np.ndarray, predictors: dict[str, np.ndarray], errors: np.ndarray | None
) -> rj.Result:
    """The effects are in the order in which the groups first appear."""
    places = {name: index for index, name in enumerate(dict.fromkeys(groups))}
    own, unit = np.array([places[name] for name in groups]), y.std()

    def logdensity_fn(x: dict) -> jax.Array:
        total = norm.logpdf(x["mean"], y.mean(), WIDTH * unit)
        total += sum(jnp.log(2) + cauchy.logpdf(x[name], 0, unit) for name in scales)
        total += norm.logpdf(x["effect"], x["mean"], x["spread"]).sum()
        expected = x["effect"][own]
        for name, column in predictors.items():
            total += norm.logpdf(x["slope"][name], 0, WIDTH * unit / column.std())
            expected += x["slope"][name] * column
        return total + norm.logpdf(y, expected, x.get("noise", errors)).sum()

    scales = {"spread": unit} | ({"noise": unit} if errors is None else {})
    position = scales | {"mean": y.mean(), "effect": np.full(len(places), y.mean())}
    position |= {"slope": dict.fromkeys(predictors, 0.0)} if predictors else {}
    return rj.sample(0, logdensity_fn, position, bounds=(dict.fromkeys(scales, 0), None))


def report(result: rj.Result, groups: list[str]) -> None:
    draws = dict(result.draws)
    effects = zip(dict.fromkeys(groups), np.moveaxis(draws.pop("effect"), 2, 0), strict=True)
    draws |= {f"slope of {name}": leaf for name, leaf in draws.pop("slope", {}).items()}
    draws |= {f"effect of {name}": leaf for name, leaf in effects}
    width = max(map(len, draws))
    print(" " * width + "".join(f"{title:>12}" for title in ("mean", "sd", "5 %", "50 %", "95 %")))
    for name, leaf in draws.items():
        figures = np.mean(leaf), np.std(leaf), *np.quantile(leaf, [0.05, 0.5, 0.95])
        print(f"{name:{width}}" + "".join(f"{figure:12.5g}" for figure in figures))
    print("log evidence {:.3f} ± {:.3f}".format(*result.log_evidence()))
    print("\n".join(result.warnings) or "No warnings.")


def main(argv: list[str] | None = None) -> rj.Result:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("file", type=Path)
    add("--group", default="group", help="the column of labels (default: group)")
    add("--outcome", default="outcome", help="the column to explain (default: outcome)")
    add("--predictors", nargs="+", default=[], help="columns of numbers, with one slope each")
    add("--error", help="the column of each outcome's standard error, if that is known")
    add("--decimal", choices=".,", default=".", help="the decimal mark")
    options = parser.parse_args(argv)
    names = [options.outcome, *options.predictors, *filter(None, [options.error])]
    try:
        groups, numbers, num_missing = read_table(
            options.file, options.group, names, options.decimal
        )
    except (OSError, ValueError, csv.Error) as error:
        parser.exit(2, f"{options.file}: {error}\n")
    columns = dict(zip(names, numbers.T, strict=True))
    if constant := [x for x in (options.outcome, *options.predictors) if not np.ptp(columns[x])]:
        parser.exit(2, f"{options.file}: {constant[0]} has the same value in every row.\n")
    if options.error and columns[options.error].min() <= 0:
        parser.exit(2, f"{options.file}: every {options.error} must be above zero.\n")

    print(
        f"{len(groups)} rows in {len(set(groups))} groups; {num_missing} incomplete rows left out"
    )
    predictors = {name: columns[name] for name in options.predictors}
    with jax.enable_x64():
        result = fit(groups, columns[options.outcome], predictors, columns.get(options.error))
        report(result, groups)
    return result


if __name__ == "__main__":
    main()
