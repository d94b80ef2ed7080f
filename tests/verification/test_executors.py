import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client, LocalCluster

from integrators import SDE
from sdeverify.cli import main
from verification import moment_bound, strong_order

STUDY = {"steps": [16, 32, 64], "paths": 9000, "rng": 0}


def problem():
    return SDE(lambda t, x: -x, lambda t, x: np.cos(x), 1, 1)


def euler_step():
    return lambda sde, t, x, h, dW: x + h * sde.drift(t, x) + sde.noise(t, x, dW)


@pytest.fixture(scope="module")
def serial():
    return strong_order(problem(), euler_step(), 0.5, **STUDY)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, get_context("spawn"))]
)
def test_standard_executors_give_the_serial_numbers(pool, serial):
    with pool() as executor:
        result = strong_order(problem(), euler_step(), 0.5, executor=executor, **STUDY)
        moments = moment_bound(problem(), "euler", rng=0, executor=executor)
    assert result.to_dict() == serial.to_dict()
    assert moments.to_dict() == moment_bound(problem(), "euler", rng=0).to_dict()


def test_dask_survives_losing_a_worker(client, serial, tmp_path):
    step, home, marker = euler_step(), os.getpid(), tmp_path / "died"

    def fatal(sde, t, x, h, dW):
        if os.getpid() != home and x.shape[1] == 2048 and not marker.exists():
            marker.touch()
            os._exit(1)
        return step(sde, t, x, h, dW)

    result = strong_order(problem(), fatal, 0.5, executor=client.get_executor(pure=False), **STUDY)
    assert marker.exists()
    assert np.array_equal(result.errors, serial.errors)
    assert result.interval == serial.interval


def test_the_command_takes_a_scheduler(client, tmp_path):
    source = tmp_path / "model.py"
    source.write_text(
        "from integrators import SDE\nmodel = SDE(lambda t, x: -x, lambda t, x: x / 2, 1, 1)"
    )
    assert main(["check", str(source), "--out", str(tmp_path / "here")]) == 0
    assert (
        main(
            [
                "check",
                str(source),
                "--out",
                str(tmp_path / "there"),
                "--scheduler",
                client.scheduler.address,
            ]
        )
        == 0
    )
    here, there = ((tmp_path / name / "results.json").read_text() for name in ("here", "there"))
    assert here == there


def test_a_client_is_not_an_executor():
    with pytest.raises(TypeError, match="get_executor"):
        strong_order(problem(), "euler", executor=object(), **STUDY)
