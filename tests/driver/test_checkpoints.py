"""Checkpoints: resuming, extending, surviving mishaps in real processes, and refusing."""

import builtins
import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import checkpointed_run
import chex
import jax
import numpy as np
import pytest
from checkpointed_run import NUM_DRAWS, logdensity_fn, sample, unlucky_open
from monte_carlo import LIMIT, assert_moments

import raptor_jax as rj
from raptor_jax.base import checks
from raptor_jax.driver.checkpoints import locking
from raptor_jax.samplers.frozen import CHUNK

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def unbroken():
    return sample(None)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    sample(folder)
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def assert_same(result, expected):
    fields = ("draws", "logdensity", "aux", "mode", "is_accepted", "mixture", "num_evaluations")
    for name in fields:
        chex.assert_trees_all_equal(getattr(result, name), getattr(expected, name))
    assert result.log_evidence() == expected.log_evidence()


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def start(folder, num_draws, *mishap):
    command = [sys.executable, checkpointed_run.__file__, folder, num_draws, *mishap]
    return subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True)


def num_saved(folder):
    try:
        with np.load(folder / "progress.npz") as archive:
            return json.loads(str(archive["header"]))["num_draws"]
    except FileNotFoundError:
        return 0


def wait_for_draws(process, folder, count):
    deadline = time.monotonic() + 300
    while num_saved(folder) < count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_saving_loading_and_repeating_change_nothing(finished, unbroken):
    before = contents(finished)
    assert_same(rj.load(finished), unbroken)
    assert_same(sample(finished), unbroken)
    assert contents(finished) == before
    np.testing.assert_array_equal(
        np.load(finished / "draws.npy")["logdensity"][:NUM_DRAWS].T, unbroken.logdensity
    )


def test_a_larger_num_draws_extends_a_run(tmp_path, unbroken):
    sample(tmp_path, num_draws=50)
    assert rj.load(tmp_path).logdensity.shape == (32, 50)
    assert_same(sample(tmp_path), unbroken)
    assert sample(tmp_path, num_draws=60).logdensity.shape == (32, 60)
    assert_same(rj.load(tmp_path), unbroken)


def test_draws_that_outgrow_memory_stay_on_disk(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr(checks, "available_bytes", lambda: 150_000)
    result = sample(tmp_path)
    assert isinstance(result.draws["x"], np.memmap)
    assert_same(result, unbroken)


@pytest.mark.parametrize(("name", "count"), [("journal", 30), ("draws", 9), ("progress", 150)])
def test_a_process_killed_in_mid_write_resumes(tmp_path, unbroken, name, count):
    assert start(tmp_path, NUM_DRAWS, name, count).wait(300) == -signal.SIGKILL
    if name == "draws":  # each chunk makes two writes, so the fifth was cut short
        np.testing.assert_array_equal(
            rj.load(tmp_path).logdensity, unbroken.logdensity[:, : 4 * CHUNK]
        )
    assert_same(sample(tmp_path), unbroken)


def test_a_second_run_is_refused_and_kills_and_ctrl_c_lose_nothing(tmp_path):
    for stop, pause in zip(
        [signal.SIGKILL, signal.SIGINT], np.random.default_rng(0).random(2), strict=True
    ):
        process = start(tmp_path, 10**6)
        try:
            wait_for_draws(process, tmp_path, num_saved(tmp_path) + CHUNK)
            with pytest.raises(ValueError, match="another run is using"):
                sample(tmp_path)
            time.sleep(pause / 10)
            seen = rj.load(tmp_path).logdensity.shape[1]
            process.send_signal(stop)
            process.wait(30)
        finally:
            process.kill()
        assert num_saved(tmp_path) >= seen
    assert "KeyboardInterrupt" in process.stderr.read()
    num_draws = num_saved(tmp_path) + 40
    assert_same(sample(tmp_path, num_draws=num_draws), sample(None, num_draws=num_draws))


@pytest.mark.parametrize(
    ("name", "count"), [("journal", 5), ("warmup", 20), ("draws", 4), ("progress", 90)]
)
def test_a_full_disk_is_reported_and_loses_nothing(tmp_path, unbroken, monkeypatch, name, count):
    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", unlucky_open(name, "full", count))
        with pytest.raises(OSError, match=r"(?s)No space left.*repeat the call to resume"):
            sample(tmp_path)
    assert_same(sample(tmp_path), unbroken)


def test_a_write_that_the_system_refuses_loses_nothing(tmp_path, unbroken):
    sample(tmp_path, num_draws=CHUNK)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    size = (tmp_path / "draws.npy").stat().st_size
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(3.5 * size), limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            sample(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert num_saved(tmp_path) == 3 * CHUNK
    assert_same(sample(tmp_path), unbroken)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, None])
def test_without_flock_a_marker_keeps_other_runs_out_until_its_owner_dies(tmp_path, code):
    refuse = f"import fcntl, os\ndef flock(*_): raise OSError({code}, 'no')\nfcntl.flock = flock"
    program = f"""import pathlib, runpy, sys
{refuse if code else "sys.modules['fcntl'] = None"}
locked = runpy.run_path({locking.__file__!r})["locked"]
with locked(pathlib.Path({str(tmp_path)!r})):
    print("held", flush=True)
    sys.stdin.read()"""
    command, pipes = (
        [sys.executable, "-c", program],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    with subprocess.Popen(command, **pipes) as owner:
        assert owner.stdout.readline().strip() == b"held"
        refusal = subprocess.run(command, input=b"", capture_output=True).stderr
        assert b"another machine, delete" in refusal
        owner.kill()
    assert subprocess.check_output(command, input=b"").strip() == b"held"
    assert locking.MARKER not in contents(tmp_path)


def test_a_run_saves_where_folders_can_be_neither_locked_nor_synced(
    tmp_path, unbroken, monkeypatch
):
    def refuse(descriptor, *flags):
        if flags or stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(os, "fsync", refuse)
    sample(tmp_path)
    assert_same(rj.load(tmp_path), unbroken)


def tilted(position, centre):
    value, aux = logdensity_fn(position, centre)
    return value + position["x"][0] / 100, aux


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 1}, "key was"),
        ({"thin": 2}, "thin was 1, and is now 2"),
        ({"num_chains": 16}, "num_chains"),
        ({"args": (np.array([4.0, 4.001]),)}, "different data in args"),
        ({"bounds": ({"scale": 0}, {"scale": 9})}, "different bounds"),
        ({"fn": tilted}, "another density"),
    ],
)
def test_another_call_is_refused(finished, options, message):
    before = contents(finished)
    with pytest.raises(ValueError, match=message):
        sample(finished, **options)
    assert contents(finished) == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


def make_newer(path):
    arrays = dict(np.load(path))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 99})
    np.savez(path, **arrays)


DAMAGE = [
    *[
        (name, truncate, "truncated")
        for name in ("run.npz", "warmup.npz", "progress.npz", "draws.npy")
    ],
    *[
        (name, Path.unlink, "missing")
        for name in ("run.npz", "warmup.npz", "progress.npz", "draws.npy")
    ],
    ("draws.npy", flip_a_bit, "corrupt"),
    ("warmup.npz", flip_a_bit, "corrupt"),
    ("run.npz", make_newer, "newer version 99"),
    ("run.npz", lambda path: np.savez(path, other=1), "foreign"),
]


@pytest.mark.parametrize(("name", "harm", "message"), DAMAGE)
def test_damage_is_refused_and_left_untouched(finished, name, harm, message):
    harm(finished / name)
    before = contents(finished)
    for opener in rj.load, sample:
        with pytest.raises(ValueError, match=message):
            opener(finished)
    assert contents(finished) == before


def test_paths_that_are_not_checkpoints_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"other files, such as notes\.txt"):
        sample(tmp_path)
    with pytest.raises(ValueError, match="can be written"):
        sample(tmp_path / "notes.txt" / "run")
    with pytest.raises(ValueError, match="does not exist"):
        rj.load(tmp_path / "absent")
    assert contents(tmp_path) == {"notes.txt": b"mine"}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_version_opens_whole_and_can_be_extended(tmp_path, version):
    folder = FIXTURES / f"checkpoint_v{version}"
    result, stored = rj.load(folder), np.load(folder / "draws.npy")[:40].T
    assert ("Search: " in repr(result)) == (version > 1)
    np.testing.assert_array_equal(result.draws["scale"], stored["position"][..., 0])
    np.testing.assert_array_equal(result.draws["x"], stored["position"][..., 1:])
    np.testing.assert_array_equal(result.aux["sum"], stored["aux0"])
    value, error = result.log_evidence()
    assert abs(value - np.log(4 * np.pi)) < LIMIT * error

    longer = sample(shutil.copytree(folder, tmp_path / "copy"), num_draws=400)
    chex.assert_trees_all_equal(jax.tree.map(lambda x: x[:, :40], longer.draws), result.draws)
    assert_moments(longer.draws["x"], 0, 17**0.5)
    assert len(set(zip(longer.mode.ravel().tolist(), signs(longer).ravel(), strict=True))) == 2
    assert_same(rj.load(tmp_path / "copy"), longer)


def signs(result):
    return np.asarray(result.draws["x"]).sum(-1) > 0


def test_version_1_stopped_in_warm_up_warms_up_again(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_v1_in_warm_up", tmp_path / "copy")
    result = sample(folder)
    value, error = result.log_evidence()
    assert abs(value - np.log(4 * np.pi)) < LIMIT * error
    assert_moments(result.draws["x"], 0, 17**0.5)
    assert_same(rj.load(folder), result)
