"""What the user asks of a cluster's scheduler."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

from inbounds.errors import InboundsError, one_of, whole_number

SCHEDULERS = "slurm", "pbs", "pbs_classic", "lsf", "cobalt"


@dataclass(frozen=True)
class Queue:
    """Run each call as a job. Give it to `Checker(queue=)`, whose `workers` is the number of jobs at once.

    The study needs a `run_dir` that the nodes can reach, and they need this Python at the same path.

    Args:
        scheduler: "slurm", "pbs", "pbs_classic", "lsf" or "cobalt". Only Slurm is tested.
        partition: The partition, or queue.
        minutes: Each job's time limit; by default the partition's. The checker's `timeout` leaves out
            the time in the queue.
        cpus: Processors for each job, on one node.
        account: The project to charge.
        options: Further directives by name, such as {"mem": "16G"}.
        setup: Lines for bash to run before the call, such as "module load ccx". A failure stops the study.
        poll_seconds: Between two queries of the scheduler. A result is seen sooner, from its file.
        wait: With False, a question collects, submits, and raises `StillQueued` instead of waiting.
    """

    scheduler: str
    _: KW_ONLY
    partition: str | None = None
    minutes: float | None = None
    cpus: int = 1
    account: str | None = None
    options: Mapping[str, str | float] = field(default_factory=dict)
    setup: str | Sequence[str] = ()
    poll_seconds: float = 30
    wait: bool = True

    def __post_init__(self) -> None:
        one_of("A queue's scheduler", self.scheduler, *SCHEDULERS)
        whole_number("A queue's cpus", self.cpus, 1)
        times = {"minutes": 1 if self.minutes is None else self.minutes}
        for name, time in (times | {"poll_seconds": self.poll_seconds}).items():
            if isinstance(time, bool) or not isinstance(time, Real) or not 0 < time < 1e8:  # noqa: PLR2004
                raise InboundsError(f"A queue's {name} is a number above 0, not {time!r}.")
        if self.scheduler == "lsf" and self.minutes is None:
            raise InboundsError("A queue on LSF needs minutes.")
        if not isinstance(self.wait, bool) or not isinstance(self.options, Mapping):
            raise InboundsError("A queue's wait is true or false, and its options are a table.")
        is_listed = isinstance(self.setup, str | list | tuple)
        if not is_listed or not all(isinstance(line, str) for line in self.setup):
            raise InboundsError(f"A queue's setup is a list of lines, not {self.setup!r}.")
        for text in (self.partition, self.account, *self.options, *self.options.values()):
            if not str(text).isprintable() or '"' in str(text):
                raise InboundsError(f"A directive of a queue cannot hold {text!r}.")

    @property
    def setup_lines(self) -> list[str]:
        return [self.setup] if isinstance(self.setup, str) else list(self.setup)
