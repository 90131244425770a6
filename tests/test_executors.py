"""Studies on process pools and on a real Dask cluster on this computer."""

import _thread
import contextlib
import multiprocessing
import operator
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from awkward_errors import raises_awkwardly
from solvers import is_alive, run, run_design, shell, wait_until, words_in

import jaxuq as uq

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# The first two runs end at once. The others hold a licence until they are asked to stop.
TWO_THEN_SLOW = """
case $PWD in *000[12]/*) echo $0; exit;; esac
trap 'echo $$ >> ../../returned; exit 1' TERM
echo $$ >> ../../pids
sleep 100 & wait
"""


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in (PREALLOCATE, "JAX_ENABLE_X64"):
        monkeypatch.delenv(name, raising=False)


@contextlib.contextmanager
def dask_client(folder, workers=1, threads=2):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=folder,
    )
    with cluster, Client(cluster) as client:
        yield client


@contextlib.contextmanager
def as_soon_as(condition, action):
    thread = threading.Thread(target=lambda: (wait_until(condition), action()))
    thread.start()
    try:
        yield
    finally:
        thread.join()


def two_are_running(folder):
    return lambda: len(words_in(folder / "runs/pids")) == 2


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["dask", "spawned", "own"])
def test_jax_keeps_float64_and_shares_the_gpu_on_every_worker(tmp_path, kind):
    third = jnp.array(1 / 3)

    def simulator(x):
        return [jnp.asarray(x)[0] * third, x[0] * (os.environ.get(PREALLOCATE) == "false")]

    if kind == "own":
        result = run_design(simulator, workers=2)
    elif kind == "dask":
        with dask_client(tmp_path) as client:
            result = run_design(simulator, executor=client)
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = run_design(
                partial(operator.matmul, jnp.array([[1 / 3, 0], [1, 0]])), executor=pool, workers=1
            )
            assert pool.submit(os.getenv, PREALLOCATE).result() == "false"
    np.testing.assert_array_equal(result.y, result.x[:, :1] * [1 / 3, 1])


def test_commands_share_the_gpu_unless_the_user_says_otherwise(tmp_path, monkeypatch):
    command = shell(f'test "${PREALLOCATE}" = false; echo $?')
    assert command.run({}, tmp_path / "a") == [0]
    monkeypatch.setenv(PREALLOCATE, "true")
    assert command.run({}, tmp_path / "b") == [1]


def test_an_executor_that_shuts_down_leaves_the_runs_so_far():
    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) == 3:
            executor.shutdown(wait=False)
        return x[0]

    with ThreadPoolExecutor(1) as executor, pytest.warns(uq.JaxuqWarning, match="no more runs"):
        result = run_design(simulator, executor=executor, workers=1)
    assert (result.calls, result.failures) == (3, ())


def test_a_pool_that_forks_is_refused_before_any_run(tmp_path):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match=r'forks.*get_context\("spawn"\)'):
        run_design(np.sum, executor=pool, workers=1, folder=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_executor_that_hides_its_forking_is_refused_at_its_first_run():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        hidden = SimpleNamespace(submit=pool.submit)
        with pytest.raises(InterruptedError, match="forks"):
            run_design(np.sum, executor=hidden, workers=1)


@pytest.mark.parametrize(
    "kind",
    [
        "spawn",
        *(pytest.param(k, marks=pytest.mark.extended) for k in ("own", "forkserver", "dask")),
    ],
)
def test_any_exception_comes_back_from_a_worker_as_a_failed_run(tmp_path, kind):
    with contextlib.ExitStack() as stack:
        simulator, options = uq.Simulator(raises_awkwardly, timeout=100), {}
        if kind == "dask":
            executor = stack.enter_context(dask_client(tmp_path, threads=1))
        elif kind != "own":
            executor = stack.enter_context(
                ProcessPoolExecutor(1, multiprocessing.get_context(kind))
            )
        if kind != "own":
            simulator, options = raises_awkwardly, {"executor": executor, "workers": 1}
        with pytest.warns(uq.JaxuqWarning, match="runs failed"):
            result = run_design(simulator, budget=8, **options)
    assert [failure.reason for failure in result.failures] == [
        "Diverged: step 3 has the residual 0.5",
        "Locked: no licence",
        "Unprintable",
        "SystemExit: 2",
    ]
    np.testing.assert_array_equal(result.y, result.x[:, 0])
    assert len(result.x) == 4


@pytest.mark.extended
def test_ctrl_c_ends_the_solvers_on_dask_workers(tmp_path):
    with dask_client(tmp_path) as client:
        with as_soon_as(two_are_running(tmp_path), _thread.interrupt_main):
            command = shell(TWO_THEN_SLOW, "{{a}}", "{{b}}")
            result = run_design(command, budget=6, executor=client, folder=tmp_path)
        pids = words_in(tmp_path / "runs/pids")
        assert not any(map(is_alive, pids))
        assert sorted(words_in(tmp_path / "runs/returned")) == sorted(pids)
        assert (result.reason, result.calls, result.failures) == ("interrupted", 2, ())
        command = shell("echo $0", "{{a}}", "{{b}}")
        assert len(run_design(command, budget=6, executor=client, folder=tmp_path).x) == 6


@pytest.mark.extended
@pytest.mark.parametrize("closing", ["client", "cluster"])
def test_a_dask_client_that_closes_leaves_the_runs_so_far(tmp_path, closing):
    command = shell(TWO_THEN_SLOW, "{{a}}", "{{b}}")
    with dask_client(tmp_path) as client:
        close = client.close if closing == "client" else client.cluster.close
        with (
            as_soon_as(two_are_running(tmp_path), close),
            pytest.warns(uq.JaxuqWarning, match="stopped early: The executor was closed"),
        ):
            result = run_design(command, budget=6, executor=client, folder=tmp_path)
    assert (result.calls, result.failures) == (2, ())
    assert not any(map(is_alive, words_in(tmp_path / "runs/pids")))


@pytest.mark.extended
def test_a_dask_client_that_closes_between_runs_leaves_them_too(tmp_path, monkeypatch):
    ask = uq.Study.ask

    def ask_and_close(study, q):
        if study.calls == 3:
            client.close()
        return ask(study, q)

    monkeypatch.setattr(uq.Study, "ask", ask_and_close)
    with dask_client(tmp_path, threads=1) as client, pytest.warns(uq.JaxuqWarning, match="no more"):
        result = run_design(np.prod, executor=client)
    assert (result.calls, result.failures) == (3, ())


@pytest.mark.extended
def test_dask_workers_that_arrive_late_are_all_used(tmp_path):
    # No run ends until three are under way at once.
    meeting = "echo $$ >> ../../pids; until [ $(wc -l < ../../pids) -ge 3 ]; do sleep 0.1; done"
    command = shell(f"{meeting}; echo $0", "{{a}}", "{{b}}", timeout=60)
    with dask_client(tmp_path, workers=0, threads=3) as client:
        is_queued = lambda: client.cluster.scheduler.tasks  # noqa: E731
        with as_soon_as(is_queued, lambda: client.cluster.scale(1)):
            result = run_design(command, executor=client, folder=tmp_path)
    assert (result.calls, result.failures) == (4, ())


@pytest.mark.exhaustive
def test_a_dead_dask_worker_loses_nothing(tmp_path):
    def simulator(x):
        with (tmp_path / "begun").open("a") as log:
            log.write("x")
        if (tmp_path / "begun").stat().st_size > 4 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x[0] * x[1]

    with dask_client(tmp_path, workers=2, threads=1) as client:
        result = run(simulator, executor=client, folder=tmp_path / "study")
    assert (tmp_path / "died").exists()
    assert (result.calls, result.failures) == (12, ())
    np.testing.assert_array_equal(result.y, result.x.prod(axis=1))
