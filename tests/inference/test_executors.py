"""The same numbers on any executor, even when workers die."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest

import bayesdemand as bd
from bayesdemand.inference.parallel import dask_executor, run_tasks

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
SHORT = {"draws": 50, "tune": 50, "chains": 2, "seed": 1}


@pytest.fixture(scope="module")
def model():
    return bd.TwoPart("quantity ~ price + income", bd.TwoPart.simulate(300, seed=1), price="price")


def replicates(model, executor=None):
    return model.fit().bootstrap(40, seed=1, executor=executor).replicates(model.elasticity()).to_numpy()


def killer():
    # Local, so that it travels by value and a worker need not import this module.
    def square_unless_in_a_worker(number):
        if number == 3 and multiprocessing.current_process().name != parent:
            os._exit(1)
        return number**2

    parent = multiprocessing.current_process().name
    return square_unless_in_a_worker


@pytest.mark.parametrize("workers", [1, 3])
def test_threads(model, workers):
    with ThreadPoolExecutor(workers) as executor:
        np.testing.assert_array_equal(replicates(model, executor), replicates(model))
        np.testing.assert_array_equal(model.sample(**SHORT, executor=executor).thetas, model.sample(**SHORT).thetas)


def test_a_killed_local_process_loses_no_task():
    with loky.ProcessPoolExecutor(2) as executor:
        assert run_tasks(killer(), [(k,) for k in range(8)], executor) == [k**2 for k in range(8)]


def test_an_error_in_a_task_is_not_mistaken_for_a_lost_worker():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError):
        run_tasks(lambda k: 1 / k, [(1,), (0,)], executor)


def test_a_local_dask_cluster_with_a_dying_worker(model):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options) as cluster,
        dask_executor(cluster.scheduler_address) as executor,
    ):
        assert run_tasks(killer(), [(k,) for k in range(8)], executor) == [k**2 for k in range(8)]
        np.testing.assert_array_equal(replicates(model, executor), replicates(model))
        for method in ("auto", "nuts"):
            here = model.sample(**SHORT, method=method).thetas
            np.testing.assert_array_equal(model.sample(**SHORT, method=method, executor=executor).thetas, here)
