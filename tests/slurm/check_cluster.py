"""Run the smoke workflow through a one-node Slurm, and compare it with a local run.

It also checks each job's peak memory against its request, and a retry after a job has failed.

Needs root on Debian. The cluster lives in a network namespace that has only a loopback device.
"""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.io
import scipy.sparse as sp
import yaml

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import ndre
from checkout import Checkout
from oracles import convection_diffusion

PACKAGES = ("slurmctld", "slurmd", "slurm-client", "munge", "iproute2")
CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={dir}/munge.sock
StateSaveLocation={dir}/state
SlurmdSpoolDir={dir}/spool
SlurmctldPidFile={dir}/ctld.pid
SlurmdPidFile={dir}/d.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
MailProg=/bin/true
ReturnToService=2
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def install():
    """Install the packages, without letting Debian start their system-wide daemons."""
    if all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged", "ip"))):
        return
    with contextlib.ExitStack() as stack:
        if not (policy := Path("/usr/sbin/policy-rc.d")).exists():
            policy.write_text("#!/bin/sh\nexit 101\n")
            stack.callback(policy.unlink)
            policy.chmod(0o755)
        env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        subprocess.run(["apt-get", "update", "-qq"], check=True)
        command = ["apt-get", "install", "-y", "-qq", "--no-install-recommends", *PACKAGES]
        subprocess.run(command, check=True, env=env, stdout=subprocess.DEVNULL)


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def wait_for(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"{what} within a minute")
        time.sleep(0.3)


@contextlib.contextmanager
def daemon(folder, *command):
    with (folder / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


@contextlib.contextmanager
def cluster(folder):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # Address look-up fails when 127.0.0.1 is the only address.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    for name in ("state", "spool", "bin"):
        (folder / name).mkdir()
    config, key, wrapper = folder / "slurm.conf", folder / "munge.key", folder / "bin/srun"
    config.write_text(CONFIG.format(host=socket.gethostname().partition(".")[0], dir=folder))
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    # The plugin's job step drops SLURM_CONF, and srun would then ask DNS for its config.
    wrapper.write_text(f'#!/bin/sh\nSLURM_CONF={config} exec {shutil.which("srun")} "$@"\n')
    wrapper.chmod(0o755)
    os.environ.update(SLURM_CONF=str(config), PATH=f"{wrapper.parent}:{os.environ['PATH']}")
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with daemon(
        folder, "munged", "-Ff", "--origin=127.0.0.1", f"--socket={folder}/munge.sock", *munge
    ):
        wait_for((folder / "munge.sock").exists, "munge did not start")
        with daemon(folder, "slurmctld", "-D"), daemon(folder, "slurmd", "-D"):
            wait_for(lambda: "idle" in output("sinfo", "-h"), "the node did not come up")
            listening = [line.split()[3] for line in output("ss", "-Hltn").splitlines()]
            assert listening and all(address.startswith("127.") for address in listening), listening
            try:
                yield
            finally:
                subprocess.run(["scancel", "--partition=debug"])
                wait_for(lambda: not output("squeue", "-h"), "the jobs did not end")


def compare(local, remote):
    assert local.files() == remote.files()
    worst = 0.0
    for name in local.files("runs/*/*.h5"):
        ours, theirs = (ndre.load_solution(checkout.path / name) for checkout in (local, remote))
        assert ours.status == theirs.status, name
        for X, Z in zip(ours.X, theirs.X, strict=True):
            worst = max(worst, (X - Z).norm() / (X.norm() or 1))
    assert worst < 1e-11, worst
    for table in ("table_6_1", "table_6_2", "table_6_3"):
        ours, theirs = (pd.read_csv(c.path / f"figures/{table}.csv") for c in (local, remote))
        columns = ["dimension", "residual", "error"]
        np.testing.assert_allclose(ours[columns], theirs[columns], atol=1e-11)
    return worst


@contextlib.contextmanager
def watching(peaks, victim):
    """Record each job's peak resident memory in MiB, summed over its processes.

    The first solve whose command holds `victim` is killed, as the kernel would kill it for memory.
    """
    done, killed = threading.Event(), []

    def watch():
        while not done.wait(0.1):
            totals = {}
            for process in job_steps():
                with contextlib.suppress(psutil.Error, KeyError):
                    job = int(process.environ()["SLURM_JOB_ID"])
                    totals[job] = totals.get(job, 0) + high_water(process)
                    if not killed and {"run_method", victim} <= set(process.cmdline()):
                        process.kill()
                        killed.append(job)
            for job, total in totals.items():
                peaks[job] = max(peaks.get(job, 0), total)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield killed
    finally:
        done.set()
        thread.join()


def job_steps():
    """The processes of this cluster's jobs. Their parents leave our tree, but not our network."""
    ours, found = os.readlink("/proc/self/ns/net"), set()
    for process in psutil.process_iter(["name"]):
        with contextlib.suppress(psutil.Error, OSError):
            if (
                process.info["name"] == "slurmstepd"
                and os.readlink(f"/proc/{process.pid}/ns/net") == ours
            ):
                found.update(process.children(recursive=True))
    return list(found)


def high_water(process):
    with contextlib.suppress(OSError, IndexError):
        return (
            int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            / 1024
        )
    return 0


def jobs_run():
    """Slurm's record of each job, by its number."""
    lines = output("scontrol", "show", "job", "-o").splitlines()
    records = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]
    return {int(record["JobId"]): record for record in records}


def requested(record):
    size, unit = re.fullmatch(r"([\d.]+)([MG])", record["MinMemoryNode"]).groups()
    return float(size) * (1024 if unit == "G" else 1)


def with_users_model(checkout):
    """Add a mesh of 40000 states, in a file that also holds 72 MB which are no term."""
    A, rng = -convection_diffusion(200, (10, 20)), np.random.default_rng(0)
    model = {"A": sp.csc_array(A), "B": rng.random((40000, 2)), "C": rng.random((2, 40000))}
    scipy.io.savemat(checkout.path / "model.mat", {"sys": model, "notes": rng.random((3000, 3000))})
    config = yaml.safe_load((checkout.path / checkout.config).read_text())
    mine = {"files": ["model.mat"], "lqr": True, "methods": ["default"], "reference": None}
    config["experiments"]["mine"] = mine
    (checkout.path / checkout.config).write_text(yaml.safe_dump(config, sort_keys=False))
    return checkout


def main(folder):
    checkouts = []
    for name in ("local", "remote"):
        (folder / name).mkdir()
        checkouts.append(with_users_model(Checkout.fresh(folder / name)))
    local, remote = checkouts
    local.run()
    slurm = ["--profile", "profiles/slurm", "--slurm-init-seconds-before-status-checks", "2"]
    slurm += ["--seconds-between-status-checks", "2"]
    slurm += ["--default-resources", "slurm_extra='--nice=7'"]
    run, peaks = "data/runs/example4/eba-exp-n70.h5", {}
    with cluster(folder):
        with watching(peaks, victim=run) as killed:
            remote.run(*slurm, timeout=2400)
        jobs = jobs_run()
        done = {number for number, job in jobs.items() if job["JobState"] == "COMPLETED"}
        due = len(remote.files()) + 1  # and table_literature
        assert len(done) == due, f"{len(done)} jobs for {due} files"
        assert list(jobs.keys() - done) == killed != [], (jobs.keys() - done, killed)
        first = jobs[killed[0]]
        (retry,) = (jobs[k] for k in done if jobs[k]["Comment"] == first["Comment"])
        assert abs(requested(retry) - 2 * requested(first)) <= 2, "the retry did not ask for more"
        shares = {number: peaks[number] / requested(jobs[number]) for number in done}
        assert max(shares.values()) <= 1, {
            jobs[k]["Comment"]: s for k, s in shares.items() if s > 1
        }
        assert all(job["Nice"] == "7" for job in jobs.values()), "the site's slurm_extra was lost"
        worst = compare(local, remote)
        assert remote.planned() == (set(), set()), "a local run would redo the cluster's work"
        remote.run(run, *slurm, "--config", "timing={exclusive: true}", timeout=300)
        last = jobs_run()[len(jobs) + 1]
        assert (last["OverSubscribe"], last["Nice"]) == ("NO", "7")
    print(
        f"Slurm ran {len(done)} jobs, one of them twice. They used {min(shares.values()):.0%} to "
        f"{max(shares.values()):.0%} of the memory that they asked for. The largest difference "
        f"from the local run is {worst:.1e}."
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["--isolated"]:
        with tempfile.TemporaryDirectory(prefix="ndre-slurm-") as scratch:
            main(Path(scratch))
    elif os.geteuid():
        sys.exit("make test-slurm needs root, to install Slurm and to make a network namespace")
    else:
        install()
        sys.exit(subprocess.call(["unshare", "--net", sys.executable, __file__, "--isolated"]))
