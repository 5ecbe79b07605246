"""The example that reads a user's CSV file."""

import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from scipy import special, stats

from benchmarks.quadrature import linear_evidence, over_scales
from examples import hierarchy

PLAIN = "site,height,age\nnorth,1.5,3\nsouth,-2,4\n"


def read(tmp_path, contents, decimal="."):
    path = tmp_path / "table.csv"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return hierarchy.read_table(path, "site", ["height", "age"], decimal)


@pytest.mark.parametrize(
    "contents",
    [
        PLAIN.replace(",", ";").replace("\n", "\r\n"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        "Trees, by site\n\n" + PLAIN.replace("3\n", "3\n,,\n\n"),
        'AGE, "Site", note, Height\n3, north, "a, b", 1.5\n4, south, , \N{MINUS SIGN}2\n',
    ],
)
def test_files_as_people_save_them_give_one_table(tmp_path, contents):
    groups, numbers, num_missing = read(tmp_path, contents)
    assert (groups, numbers.tolist(), num_missing) == (["north", "south"], [[1.5, 3], [-2, 4]], 0)


def test_decimal_commas_are_never_guessed(tmp_path):
    contents = PLAIN.replace(",", ";").replace("1.5", "1,500")
    with pytest.raises(ValueError, match=r"height on line 2 is '1,500'.*--decimal ,"):
        read(tmp_path, contents)
    assert read(tmp_path, contents, ",").numbers[0, 0] == 1.5


def test_incomplete_rows_are_counted(tmp_path):
    table = read(tmp_path, PLAIN + "east,NA,5\nwest,2\n")
    assert (len(table.groups), table.num_missing) == (2, 2)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (PLAIN.replace("age", "years"), "no line names all of site, height, age"),
        (PLAIN.replace("-2", "tall"), "height on line 3 is 'tall'"),
        (PLAIN.replace("1.5", "1,5"), "line 2 has 4 cells"),
        (PLAIN.replace("south", "north"), "two or more values of site"),
    ],
)
def test_a_fault_in_the_file_is_named(tmp_path, contents, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, contents)


def test_the_summary_matches_quadrature(tmp_path, capsys):
    rng, own = np.random.default_rng(0), np.arange(60) % 15
    x = rng.normal(size=60)
    y = 100 + 20 * rng.normal(x + rng.normal(0, 0.3, 15)[own])
    lines = (
        f"g{group},{outcome},{value}\n" for group, outcome, value in zip(own, y, x, strict=True)
    )
    (path := tmp_path / "table.csv").write_text("group,outcome,x\n" + "".join(lines))
    result = hierarchy.main([str(path), "--predictors", "x"])

    unit = y.std()
    given = linear_evidence(
        np.column_stack([1 + 0 * x, x / x.std(), np.eye(15)[own]]), y - y.mean()
    )

    def marginal(spread, noise):
        priors = stats.halfcauchy.logpdf([spread, noise], scale=unit).sum()
        return priors + given(np.repeat([10 * unit, spread], [2, 15]), noise)

    logs, terms = over_scales(marginal, 2)
    drawn = np.stack([result.draws["spread"], result.draws["noise"]], -1)
    assert_mean(np.log(drawn), special.softmax(terms) @ logs)
    value, error = result.log_evidence()
    assert abs(value - special.logsumexp(terms)) < LIMIT * error < 0.1
    printed = capsys.readouterr().out
    assert "effect of g14" in printed
    assert printed.endswith("No warnings.\n")
    assert float(printed.split("\nspread")[1].split()[0]) == pytest.approx(
        drawn[..., 0].mean(), 1e-4
    )
