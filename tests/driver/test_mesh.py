"""Chains split over virtual devices, and over two real processes."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from checkpointed_run import sample
from monte_carlo import assert_mean, assert_moments
from scipy import stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_processes(*argument_lists, script=TESTS / "mesh_run.py"):
    environment = {
        k: v for k, v in os.environ.items() if not re.search("(?i)proxy|^JAX_.*CACHE", k)
    }
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    processes = [
        subprocess.Popen([sys.executable, script, *map(str, arguments)], **pipes)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), [error for _, error in outputs]
    return [text for text, _ in outputs]


def last_line(text):
    return json.loads(text.splitlines()[-1])


@pytest.fixture(scope="module")
def virtual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("virtual")
    return last_line(run_processes([folder])[0]) | {"folder": folder}


@pytest.mark.parametrize("kind", ["explicit", "automatic"])
def test_a_split_run_equals_the_run_on_one_device(virtual, kind):
    gap, chains_on_a_device = virtual[kind]
    assert gap < 1e-4
    assert chains_on_a_device == 2


def test_traffic_does_not_grow_with_the_chains(virtual):
    few, many = virtual["traffic"]
    assert few
    assert few == many


def test_devices_that_take_every_core_do_not_wait_for_each_other(virtual):
    assert virtual["wide"] == 128 * 512


def test_each_device_gets_only_its_share_of_every_batch_of_warm_up(virtual):
    assert virtual["widths"] == [16 // 4]


def test_sample_works_inside_a_mesh_context(virtual):
    # 4,096 values, of which a quarter are effective.
    assert abs(virtual["in_context"] - 1) < 4.5 * (2 / 1024) ** 0.5


def test_a_budget_is_spent_over_a_mesh(virtual):
    assert abs(virtual["budget"]) < 4.5


def test_chains_that_do_not_divide_are_refused(virtual):
    assert "4 devices, but got 30. Use 32 chains" in virtual["refusal"]


def test_a_run_begun_on_a_mesh_goes_on_without_one(virtual):
    begun = rj.load(virtual["folder"]).draws["x"]
    np.testing.assert_allclose(begun[:, :8], sample(None).draws["x"][:, :8], atol=1e-3)
    assert_moments(sample(virtual["folder"]).draws["x"], 0, 17**0.5)


def test_two_processes_share_a_run_and_its_checkpoint(tmp_path):
    port = free_port()
    first, second = map(last_line, run_processes(*([tmp_path / "run", port, i] for i in range(2))))
    assert first == second
    assert "key was" in first["refusal"]
    # 65,536 draws of a walk whose autocorrelation time is under 15.
    np.testing.assert_allclose(first["covariance"], np.eye(2), atol=4.5 * np.sqrt(2 * 15 / 65536))
    draws = rj.load(tmp_path / "run").draws["x"]
    for index in range(2):
        np.testing.assert_array_equal(np.load(tmp_path / f"draws{index}.npy"), draws)
    assert_moments(draws, 0, 17**0.5)


def test_the_cluster_example(tmp_path):
    common = [
        tmp_path,
        "--coordinator",
        f"127.0.0.1:{free_port()}",
        "--processes",
        2,
        "--draws",
        64,
    ]
    script = TESTS.parent / "examples" / "cluster.py"
    shown, _ = run_processes(*([*common, "--process", i] for i in range(2)), script=script)
    assert "128 chains x 64 draws" in shown
    assert_mean(rj.load(tmp_path).draws[..., 0] < 0, 0.7 - 0.4 * stats.norm.sf(3))
