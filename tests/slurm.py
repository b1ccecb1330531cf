"""A Slurm of one node on this machine's loopback, which the tests and benchmarks start and stop."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

CAN_START = all(map(shutil.which, ["slurmctld", "slurmd", "sbatch"])) and os.geteuid() == 0
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MessageTimeout=2
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MinJobAge=3600
NodeName={host} NodeAddr=127.0.0.1 CPUs=16
PartitionName=cae Nodes=ALL Default=YES
PartitionName=held Nodes=ALL State=DOWN
"""


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Slurm:
    def __init__(self):
        self.daemons = {}

    def run(self, *command):
        return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout

    def start(self, name):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.daemons[name] = subprocess.Popen([name, "-D"], start_new_session=True, **quiet)

    def stop(self, name):
        self.daemons[name].terminate()
        self.daemons.pop(name).wait(60)

    def jobs(self, states="all"):
        """The name of each by its id."""
        lines = self.run("squeue", "-h", "-a", "-t", states, "-o", "%i %j").splitlines()
        return dict(map(str.split, lines))


@contextlib.contextmanager
def running():
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        file, slurm = Path(folder, "slurm.conf"), Slurm()
        for name in ("state", "spool"):
            Path(folder, name).mkdir()
        own = {"host": socket.gethostname().partition(".")[0], "user": getpass.getuser()}
        file.write_text(CONFIG.format(folder=folder, ports=[_free_port(), _free_port()], **own))
        with mock.patch.dict(os.environ, SLURM_CONF=str(file)):
            try:
                slurm.start("slurmctld")
                slurm.start("slurmd")
                until(lambda: slurm.run("sinfo", "-h", "-p", "cae", "-o", "%T").strip() == "idle")
                yield slurm
            finally:
                slurm.run("scancel", "--me")
                until(lambda: not slurm.jobs("R,CG"))
                for name in list(slurm.daemons):
                    slurm.stop(name)
