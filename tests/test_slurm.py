"""A study through dask-jobqueue, on a one-node Slurm of its own that listens only on loopback."""

import contextlib
import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from solvers import run_design, shell, wait_until, words_in

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "sinfo", "squeue")
SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [a.getsockname()[1], b.getsockname()[1]]


def output_of(*arguments):
    return subprocess.run(arguments, capture_output=True, text=True).stdout.strip()


@contextlib.contextmanager
def daemon(*arguments):
    """Its log is the test's captured output."""
    with subprocess.Popen(arguments) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()


@pytest.fixture
def slurm(monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"Slurm is not installed (Debian's slurm-wlm): {missing} not found")
    host = socket.gethostname()
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        pytest.skip("Slurm listens at the host name's address, which is not loopback here")
    with contextlib.ExitStack() as stack:
        # A short path, as a socket needs.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o711)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(
            SETTINGS.format(
                host=host.partition(".")[0],
                ports=free_ports(),
                user=getpass.getuser(),
                folder=folder,
            )
        )
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(daemon("munged", "-F", f"--socket={folder}/munge.socket", *files))
        wait_until((folder / "munge.socket").exists)
        daemons = [stack.enter_context(daemon(name, "-D")) for name in ("slurmctld", "slurmd")]
        wait_until(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle")
        addresses = [each.laddr.ip for own in daemons for each in own.net_connections()]
        assert all(ipaddress.ip_address(address).is_loopback for address in addresses)
        yield
        output_of("scancel", "--partition=all")
        wait_until(lambda: not output_of("squeue", "--noheader"))


def test_a_study_waits_for_the_queue_and_uses_every_job(slurm, tmp_path):
    jobqueue = pytest.importorskip("dask_jobqueue")
    from distributed import Client

    # No run ends until each of the two jobs has one.
    script = """
    echo $SLURM_JOB_ID >> ../../jobs
    until [ $(sort -u ../../jobs | wc -l) = 2 ]; do sleep 0.1; done
    echo $0 $1
    """
    cluster = jobqueue.SLURMCluster(
        cores=1,
        memory="2GB",
        local_directory=str(tmp_path),
        log_directory=str(tmp_path),
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=2)
        command = shell(script, "{{a}}", "{{b:8}}", timeout=120)
        result = run_design(command, budget=6, executor=client, folder=tmp_path)
    assert (result.calls, result.failures) == (6, ())
    np.testing.assert_array_equal(result.y, result.x)
    assert len(set(words_in(tmp_path / "runs/jobs"))) == 2
