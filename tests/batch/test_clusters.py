import os
import signal

import psutil
import pytest

from distdeim.cli.clusters import existing_cluster, local_cluster
from distdeim.errors import InputError
from tests.faults.hosts import free_port
from tests.systems import not_on_windows


def listening(pid):
    sockets = psutil.Process(pid).net_connections()
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


@pytest.mark.slow
@not_on_windows("os.kill ends a process, whatever the signal")
def test_a_local_cluster_listens_on_loopback_only_and_leaves_ctrl_c_to_the_driver():
    before = listening(os.getpid())
    with local_cluster(2, "64MiB") as client:
        assert list(client.nthreads().values()) == [1, 1]
        pids = list(client.run(os.getpid).values())
        addresses = set().union(*map(listening, [os.getpid(), *pids])) - before
        assert len(addresses) >= 6
        assert {address.ip for address in addresses} == {"127.0.0.1"}
        for pid in pids:
            os.kill(pid, signal.SIGINT)
        assert list(client.run(os.getpid).values()) == pids
        assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
    assert not any(map(psutil.pid_exists, pids))


@pytest.mark.parametrize(("workers", "memory"), [(0, None), (True, None), (1.5, None), (1, "lots")])
def test_a_bad_local_cluster_is_refused(workers, memory):
    with pytest.raises(InputError, match=r"workers=|memory="):
        local_cluster(workers, memory).__enter__()


def test_an_absent_scheduler_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match=f"Cannot connect to the scheduler at {address}"):
        existing_cluster(address, timeout=0.2).__enter__()
    with pytest.raises(InputError, match=r"scheduler\.json' did not appear"):
        existing_cluster(scheduler_file=str(tmp_path / "scheduler.json"), timeout=0.1).__enter__()


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH --cpus-per-task=4", "#SBATCH -t 02:00:00"]),
        (
            "pbs",
            ["#PBS -q long", "#PBS -l select=1:ncpus=4:mem=8192MB", "#PBS -l walltime=02:00:00"],
        ),
    ],
)
def test_a_worker_job_asks_for_what_the_job_file_says(kind, lines):
    from distdeim.cli.clusters import job_script

    table = {"cores": 4, "memory": "8GiB", "queue": "long", "walltime": "02:00:00"}
    script = job_script(kind, python="/my env/$(python)", prologue=["module load x"], **table)
    assert {*lines, "module load x"} <= set(script.splitlines())
    assert "\n'/my env/$(python)' -m distributed" in script
    assert "--nthreads 1 --memory-limit 2.00GiB --nworkers 4" in script
