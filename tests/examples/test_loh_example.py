"""The reader of counts in examples/loh.py, and its run against quadrature."""

from functools import partial

import jax
import numpy as np
import pytest

import raptor_jax as rj
from benchmarks.posteriors import data_path
from examples import loh


def read(tmp_path, content):
    path = tmp_path / "counts.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.column_stack(loh.read_counts(path)).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1 10\n0 23\n",
        "  1   10 \r\n\r\n0\t23",
        "\ufeff1,10\r0, 23\r",
        '\ufeff"events";"trials"\n"1";"10";\n;;\n0;23;\n',
        "Counts of LOH\nx1,n1\n1.0,10.0 # first\n0.000e+00,2.300e+01\n",
        "sep=;\n1,0;10,0\n0;23\n",
        "événements\tessais\n1\t10\n0\t23\n".encode("cp1252"),
        "trials,events\n10,1\n23,0\n",
        "n x\n10\t1\n23 0\n",
        'Notes,Number of trials,id,LOH events\n"a; # b,\nc",10,7,1\n,23,8,0\n',
        "n_events;n_trials;note\n1;10;2 runs, one lost\n0;23\n",
        "events trials note\n1 10 seen 3 times\n0 23\n",
        "note,trials,events\na;\tb,10,1\n,23,0\n",
        ",trials,events\n0,10,1\n1,23,0\n",
        "events trials\r\n1 10\r\n0 23\r\n".encode("utf-16"),
    ],
)
def test_reader_accepts_the_usual_forms(tmp_path, content):
    assert read(tmp_path, content) == [[1, 10], [0, 23]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x n\n1 10\n\n11 10\n", "line 4.*11 events exceed 10 trials"),
        ("1 10\n2\n", "line 2.*2 columns but found 1"),
        ("a,b,c\n1,10,4\n", "line 2.*name those two columns"),
        ("id,x,n\na,1,10\nTotal,1,10\n", "line 3.*sum up"),
        ("x,y,n\n1,2,4\n", "line 1.*several columns"),
        ("events trials\n1 10 20\n", "line 2.*found 3"),
        ('events,trials,note\n1,10,"open\n0,23,\n', "not closed"),
        ("1,10,4\n", "line 1.*found 3"),
        ("1 ten\n2 10\n", "line 1.*'ten'"),
        ("1 10\nNA NA\n", "line 2.*'NA'"),
        ("NA NA\n1 10\n", "line 1.*'NA'"),
        ("1,10\n#N/A,10\n", "line 2.*'#N/A'"),
        ("1,,10\n", "line 1.*found 3"),
        ("-1 10\n", "line 1.*whole number"),
        ("1.5 10\n", "line 1.*whole number"),
        ("1;2.000\n", "line 1.*thousands"),
        ("events,trials\n", "no counts"),
        (b"PK\x03\x04\x00\x00", "binary"),
    ],
)
def test_reader_names_the_bad_row(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_missing_file_ends_with_a_message(tmp_path, capsys):
    with pytest.raises(SystemExit):
        loh.main([str(tmp_path / "absent.csv")])
    assert "absent.csv" in capsys.readouterr().err


def test_without_a_file_it_says_that_the_counts_are_simulated(capsys):
    loh.main(["--quick"])
    output = capsys.readouterr().out
    assert "simulated" in output
    assert "quadrature" in output
    assert "nan" not in output


def test_main_mode_matches_quadrature_on_the_real_counts():
    try:
        target = rj.targets.loh(*loh.read_counts(data_path("loh.dat")))
    except FileNotFoundError as error:
        pytest.skip(str(error))
    _, trace = jax.jit(partial(loh.sample, target=target))(jax.random.key(0))
    # Means of 100 batches, each of 19,000 steps: far longer than the autocorrelation in the mode.
    batches = np.asarray(trace.position, dtype=float).reshape(100, -1, 4)
    inside = target.mode_of(batches) == 0
    residuals = np.sum((batches - target.mode_means[0]) * inside[..., None], axis=1)
    residuals /= inside.sum(axis=1).mean()
    error = residuals.std(axis=0, ddof=1) / np.sqrt(len(batches))
    assert np.all(error < 0.02 * target.deviation)
    assert np.all(np.abs(residuals.mean(axis=0)) < 4 * error)
