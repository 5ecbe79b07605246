"""Every distribution and transform that SciPy, NumPyro, PyMC and bilby list, in float64.

As a prior with no data, log Z must be zero and the draws the library's own. As a density with a
free parameter, ours must equal the library's, at invalid values too. Parameters are made up from
each signature, at an ordinary and at an extreme level.
"""

import collections
import importlib

from benchmarks import workers
from benchmarks.sweeps import judging
from benchmarks.tables import failures, table

LIBRARIES = "scipy", "numpyro", "pymc", "bilby"
_VERDICTS = "right", "noted", "refused", "warned", "wrong", "crashed", "no example"
_PARTS = 4  # processes for each library, since compiled programs pile up


def measure(library: str, role: str, part: int) -> workers.Row:
    module, found = importlib.import_module(f"benchmarks.sweeps.of_{library}"), []
    for name in module.names()[part::_PARTS]:
        check = getattr(module, role)
        found += [[name, kind, judging.judged(check, name, kind)] for kind in judging.KINDS]
    return {"verdicts": found}


def main(argv: list[str] | None = None) -> None:
    parser = workers.parser_for("sweeps", __doc__)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    options = parser.parse_args(argv)
    tasks = [
        {"library": library, "role": role, "part": part, "precision": "float64"}
        for library in options.libraries
        for role in ("as_prior", "as_density")[: 1 + (library != "bilby")]
        for part in range(_PARTS)
    ]
    rows = workers.run_tasks("benchmarks.sweeps.__main__", tasks, options)
    counts, doubts = collections.defaultdict(collections.Counter), []
    for row in rows:
        for name, kind, verdict in row.get("verdicts", []):
            counts[row["library"], row["role"]][word := verdict.split(":")[0]] += 1
            if word in ("warned", "wrong", "crashed"):
                doubts.append([row["library"], row["role"], name, kind, verdict])
    lines = ([*key, *(own[word] for word in _VERDICTS)] for key, own in counts.items())
    print(table("Sweeps", ["library", "role", *_VERDICTS], lines), end="")
    print(table("Doubts", ["library", "role", "name", "parameters", "verdict"], doubts), end="")
    print(failures(rows, ["library", "role", "part"]), end="")


if __name__ == "__main__":
    main()
