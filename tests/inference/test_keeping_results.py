"""Results survive saving, copying, interrupts and upgrades."""

import copy
import datetime
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time
import tracemalloc

import pandas as pd
import pyarrow as pa
import pytest

import bayesdemand as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
GOOD = bd.TwoPart.simulate(300, seed=1).assign(g=["a", "b"] * 150)
DAYS = pd.date_range("2020", periods=300)
# pandas 2 cannot build an index in dateutil's zones from today's zone files.
LONDON = "Europe/London" if pd.__version__.startswith("2.") else "dateutil/Europe/London"


def fitted(frame):
    return bd.TwoPart("quantity ~ price + C(g)", frame, price="price").fit()


FIT = fitted(GOOD)


@pytest.mark.parametrize(
    "frame",
    [
        GOOD.assign(g=pd.arrays.ArrowExtensionArray(pa.array(["b", "a"] * 150).dictionary_encode())),
        GOOD.convert_dtypes(dtype_backend="pyarrow"),
        GOOD.set_axis(DAYS.tz_localize(LONDON)),
        GOOD.set_axis(DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2), "shop time"))),
        GOOD.set_axis(pd.MultiIndex.from_arrays([DAYS.to_period("M"), DAYS.day])),
        GOOD.assign(g=pd.cut(GOOD.income, [-9, 0, 9])),
    ],
    ids=["dictionary", "arrow", "dateutil", "offset", "periods", "intervals"],
)
def test_what_is_saved_loads(frame, tmp_path):
    fit = fitted(frame)
    loaded = bd.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.coefficients(), fit.coefficients())
    assert (loaded.model.data.index == frame.index).all()


def test_a_save_that_would_not_load_fails_and_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = fitted(GOOD).save(tmp_path / "fit.nc")
    before = path.read_bytes()
    with pytest.raises(bd.StorageError, match="Column 'g' cannot be saved"):
        fitted(GOOD.assign(g=[b"a", b"b"] * 150)).save(path)
    monkeypatch.setattr(
        "bayesdemand.inference.saving.frames._scalar_to_json", lambda value: str(value).replace("b", "c")
    )
    with pytest.raises(bd.StorageError, match="Nothing was saved"):
        FIT.save(path)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))], ids=["copy", "pickle"]
)
def test_bootstraps_and_posteriors_copy(clone):
    for result in (FIT.bootstrap(10, seed=1), FIT.model.sample(20, seed=1, method="laplace")):
        twin = clone(result)
        pd.testing.assert_frame_equal(
            twin.estimate(twin.model.elasticity()), result.estimate(result.model.elasticity())
        )


def test_the_pointwise_log_likelihood_is_held_once():
    model = bd.TwoPart("quantity ~ price", bd.TwoPart.simulate(10_000, seed=1), price="price")
    posterior = model.sample(200, chains=2, seed=1, method="laplace", log_likelihood=True)
    tracemalloc.start()
    size = posterior.draws["log_likelihood"].nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size < peak < 1.4 * size


@pytest.mark.parametrize("executor", ["None", "loky.ProcessPoolExecutor(1)"])
@pytest.mark.long
def test_an_interrupt_stops_every_chain(executor, tmp_path):
    script = f"""
        import warnings, loky, bayesdemand as bd
        warnings.simplefilter("ignore")
        model, executor = bd.TwoPart("quantity ~ price", bd.TwoPart.simulate(3000, seed=1), price="price"), {executor}
        model.sample(10, tune=10, chains=1, executor=executor)
        print("ready", flush=True)
        try:
            model.sample(1_000_000, chains=4, executor=executor)
        except KeyboardInterrupt:
            executor and executor.shutdown(wait=True)
            print("stopped")
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen([sys.executable, "-c", textwrap.dedent(script)], text=True, **pipes, **restore) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            # The chains would run for many minutes.
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, out) == (0, "stopped\n") and "panic" not in err.lower()


@pytest.mark.long
def test_compiled_code_follows_a_helper_in_another_file(tmp_path):
    header = "from bayesdemand.graph.kernel import jit\n"
    (tmp_path / "body.py").write_text(
        f"{header}from helper import factor\n@jit\ndef run(x):\n    return factor() * x\n"
    )
    for factor in (2, 30):
        (tmp_path / "helper.py").write_text(f"{header}@jit\ndef factor():\n    return {factor}\n")
        command = [sys.executable, "-c", "import body; print(body.run(1))"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True) == f"{factor}\n"
