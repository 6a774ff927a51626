"""Run the smoke workflow through a one-node Slurm, and compare it with a local run.

Needs root on Debian. The cluster lives in a network namespace that has only a loopback device.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import ndre
from checkout import Checkout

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
JobCompType=jobcomp/filetxt
JobCompLoc={dir}/completed
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MinJobAge=3600
MailProg=/bin/true
ReturnToService=2
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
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


def main(folder):
    checkouts = []
    for name in ("local", "remote"):
        (folder / name).mkdir()
        checkouts.append(Checkout.fresh(folder / name))
    local, remote = checkouts
    local.run()
    slurm = ["--profile", "profiles/slurm", "--slurm-init-seconds-before-status-checks", "2"]
    slurm += ["--seconds-between-status-checks", "2"]
    with cluster(folder):
        remote.run(*slurm, timeout=2400)
        jobs = (folder / "completed").read_text().count("JobState=COMPLETED")
        assert jobs == len(remote.files()), f"{jobs} Slurm jobs for {len(remote.files())} files"
        worst = compare(local, remote)
        assert remote.planned() == (set(), set()), "a local run would redo the cluster's work"
        remote.run(
            "data/runs/example4/eba-exp-n70.h5",
            *slurm,
            "--config",
            "timing={exclusive: true}",
            timeout=300,
        )
        assert "OverSubscribe=NO" in output("scontrol", "show", "job", str(jobs + 1))
    print(f"Slurm ran {jobs} jobs; the largest difference from the local run is {worst:.1e}.")


if __name__ == "__main__":
    if sys.argv[1:] == ["--isolated"]:
        with tempfile.TemporaryDirectory(prefix="ndre-slurm-") as scratch:
            main(Path(scratch))
    elif os.geteuid():
        sys.exit("make test-slurm needs root, to install Slurm and to make a network namespace")
    else:
        install()
        sys.exit(subprocess.call(["unshare", "--net", sys.executable, __file__, "--isolated"]))
