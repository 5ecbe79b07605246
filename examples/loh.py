"""RAPTOR on the loss-of-heterozygosity posterior, with the paper's settings.

    python examples/loh.py [COUNTS] [--quick]

COUNTS is a text file with one observation a row: the number of events, then the number of trials.
Spaces, tabs, commas or semicolons separate them. Under a header that names them, such as "events"
and "trials" or "x" and "n", they may come in any order and among other columns. The paper's counts
are public as loh/data/BarrettsLOH.dat in the GitHub repository fontaine618/aMTM-simulations.
Without COUNTS the example runs on simulated counts.
"""

import argparse
import codecs
import csv
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import raptor_jax as rj

NAMES = ("eta", "pi1", "pi2", "gamma")
NUM_CHAINS, GLOBAL_WEIGHT, THIN = 10, 0.7, 10
NUM_STEPS, BURN_IN = 200_000, 10_000
LOOKS_LIKE_DATA = re.compile(r"[-+.]?\d|(na|#?n/a|nan|null|#.*[!?])$", re.IGNORECASE)
COLUMN_NAMES = (
    r"events?|success(es)?|loss(es)?|loh|[xyk]\d?",
    r"trials?|total|informative|size|n\d?",
)
FILLERS = r"(n|no|num|number|count|counts|total) (of )?|loh "


class Header(NamedTuple):
    delimiter: str
    columns: list[int]
    """Of the events and the trials."""
    width: int


def read_counts(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The events and trials in a file. A ValueError names the first bad row."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a header can hold characters that differ between UTF-8 and a legacy code page.
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError(f"Expected {path} to hold text, but it is binary. Save it as UTF-8 CSV.")
    rows: list[tuple[int, int]] = []
    header, pending = None, ""
    for number, line in enumerate(text.splitlines(), start=1):
        line, pending = pending + line, ""
        if header and re.search(r'(^|[,;\t ])"[^"]*$', line) and line.count('"') % 2:
            pending = line + " "  # a quoted note goes on in the next line
            continue
        # A comment starts with "# ", so that a spreadsheet's #N/A is not taken for one.
        kept = re.match(r'(?:"[^"]*"|(?!#(?:\s|$)).)*', line)[0]
        fields = _trimmed(_split(kept, _delimiter(kept.strip())))
        try:
            cells = fields + (_split(kept, header.delimiter) if header else [])
            if not rows and not any(map(LOOKS_LIKE_DATA.match, cells)):
                header = _header(kept) or header
            elif fields:
                rows.append(_observation(_chosen(kept, header) if header else fields))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}, {line[:60]!r}: {error}") from None
    if pending:
        raise ValueError(f"{path}, {pending[:60]!r}: a quotation mark is not closed. Close it.")
    if not rows:
        raise ValueError(f"{path} has no counts. Give events, then trials, on each row.")
    events, trials = np.array(rows).T
    return events, trials


def _delimiter(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((mark for mark in ";\t," if mark in unquoted), " ")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in fields]


def _header(line: str) -> Header | None:
    """What a line says of the columns, if it names them."""
    delimiter = _delimiter(line.strip())
    names = [" ".join(re.findall(r"[a-z]+\d*", x.lower())) for x in _split(line, delimiter)]
    events, trials = (
        [
            i
            for i, name in enumerate(names)
            if re.fullmatch(f"({FILLERS})*({pattern})( count)?", name)
        ]
        for pattern in COLUMN_NAMES
    )
    if not events or not trials:
        return None
    if len(events) > 1 or len(trials) > 1:
        raise ValueError("several columns could be the events or the trials. Rename the others.")
    return Header(delimiter, events + trials, len(names))


def _chosen(line: str, header: Header) -> list[str]:
    # With only two columns, the rows need not be spaced as the header is.
    if header.width == 2 and len(pair := _trimmed(_split(line, _delimiter(line.strip())))) == 2:
        return [pair[column] for column in header.columns]
    fields = _split(line, header.delimiter)
    if any(re.fullmatch(r"(?i)((grand |sub)?totals?|sum|all|mean|average):?", x) for x in fields):
        raise ValueError("this row seems to sum up the others. Remove it, or reword its note.")
    extra = fields[header.width :]
    is_note = max(header.columns) < header.width - 1  # the last column may hold delimiters
    if len(fields) <= max(header.columns) or (any(extra) and not is_note):
        raise ValueError(f"expected {header.width} columns but found {len(fields)}. Mend the row.")
    return [fields[column] for column in header.columns]


def _trimmed(fields: list[str]) -> list[str]:
    filled = [place for place, field in enumerate(fields) if field]
    return fields[filled[0] : filled[-1] + 1] if filled else []


def _observation(fields: list[str]) -> tuple[int, int]:
    if len(fields) != 2:
        raise ValueError(
            f"expected 2 columns but found {len(fields)}. Give events, then trials, or name those "
            "two columns in a header."
        )
    events, trials = map(_count, fields)
    if events > trials:
        raise ValueError(f"{events} events exceed {trials} trials. Give events, then trials.")
    return events, trials


def _count(field: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", field):
        raise ValueError(f"{field!r} may mark thousands or decimals. Write digits only.")
    is_number = re.fullmatch(r"\+?\d+([.,]\d*)?([eE][-+]?\d+)?", field)
    if not is_number or not (value := float(field.replace(",", "."))).is_integer():
        raise ValueError(f"expected a whole number >= 0 but found {field!r}. Correct the row.")
    return int(value)


def simulate_counts(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Forty observations from the model at eta = 0.8, pi1 = 0.25, pi2 = 0.6 and a large gamma."""
    rng = np.random.default_rng(seed)
    trials = rng.integers(10, 22, size=40)
    chances = np.where(rng.random(40) < 0.8, 0.25, rng.beta(1.2, 0.8, size=40))
    return rng.binomial(trials, chances), trials


def constrain(x: Array) -> Array:
    """From the sampler's scale, on which eta, pi1 and pi2 are logits, to the natural one."""
    return jnp.concatenate([jax.nn.sigmoid(x[..., :3]), x[..., 3:]], axis=-1)


def unconstrain(natural: Array) -> Array:
    """The inverse of `constrain`."""
    return jnp.concatenate([jax.scipy.special.logit(natural[..., :3]), natural[..., 3:]], axis=-1)


def sample(
    key: Array,
    target: rj.targets.Target,
    num_steps: int = NUM_STEPS,
    burn_in: int = BURN_IN,
    build: Callable[..., rj.Sampler] = rj.raptor,
    adapt_every: int = 32,
) -> tuple[rj.Mixture, rj.Trace]:
    """The last mixture, and every tenth step after the burn-in on the natural scale."""

    def logdensity_fn(x: Array) -> Array:
        log_jacobian = jax.nn.log_sigmoid(x[:3]) + jax.nn.log_sigmoid(-x[:3])
        return target.logdensity_fn(constrain(x)) + log_jacobian.sum()

    start_key, run_key = jax.random.split(key)
    box = [0.1, 0.1, 0.1, -20.0], [0.9, 0.9, 0.9, 20.0]
    starts = unconstrain(rj.quasi_random_starts(start_key, *box, NUM_CHAINS))

    # The paper gives no first mixture. This one has a component for each half of the range of
    # pi1, centred in that half and with the variances of uniform draws from the box.
    means = unconstrain(jnp.array([[0.5, 0.3, 0.5, 0.0], [0.5, 0.7, 0.5, 0.0]]))
    covariance = np.diag([1.3, 1.3, 1.3, 133.0])
    mixture = rj.Mixture(np.full(2, 0.5), means, np.stack([covariance, covariance]))

    sampler = build(logdensity_fn, global_weight=GLOBAL_WEIGHT)
    state = sampler.init(run_key, starts, mixture)
    state, trace = rj.run(sampler, state, num_steps, thin=THIN, adapt_every=adapt_every)
    trace = jax.tree.map(lambda leaf: leaf[:, burn_in // THIN :], trace)
    return state.mixture, trace._replace(position=constrain(trace.position))


def report(target: rj.targets.Target, trace: rj.Trace) -> None:
    """Print each mode's weight and means above those from quadrature."""
    assert target.mode_of and target.mode_weights is not None and target.mode_means is not None
    draws = np.asarray(trace.position, dtype=float)
    modes = target.mode_of(draws)
    print(f"Acceptance rate: {trace.is_accepted.mean():.3f}")
    print(f"Switches of mode per chain: {np.count_nonzero(np.diff(modes)) / len(modes):.1f}\n")
    print(" " * 22 + "".join(f"{name:>9}" for name in ("weight", *NAMES)))
    for mode, label in enumerate(("pi1 < 0.5", "pi1 > 0.5")):
        inside = draws[modes == mode]
        rows = {
            "RAPTOR": [np.mean(modes == mode), *(inside.mean(axis=0) if len(inside) else [])],
            "quadrature": [target.mode_weights[mode], *target.mode_means[mode]],
        }
        for source, values in rows.items():
            print(f"{label}  {source:<11}" + "".join(f"{value:9.3f}" for value in values))
    print("\nThis walk seldom switches modes, so its weights are rough. rj.sample weighs them.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("counts", nargs="?", type=Path, metavar="COUNTS", help="a file of counts")
    parser.add_argument("--quick", action="store_true", help="run a twentieth of the steps")
    parser.add_argument("--seed", type=int, default=0, help="the sampler's seed (default: 0)")
    options = parser.parse_args(argv)
    if options.counts is None:
        print("No file was given, so these counts are simulated.")
    try:
        events, trials = read_counts(options.counts) if options.counts else simulate_counts()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"{len(events)} observations: {events.sum()} events in {trials.sum()} trials.")

    target = rj.targets.loh(events, trials)
    num_steps, burn_in = (NUM_STEPS // 20, 2000) if options.quick else (NUM_STEPS, BURN_IN)
    run = jax.jit(partial(sample, target=target, num_steps=num_steps, burn_in=burn_in))
    report(target, run(jax.random.key(options.seed))[1])


if __name__ == "__main__":
    main()
