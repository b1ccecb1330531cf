"""The dispatcher of a solver or a queue, where each design is a run of its own."""

from inbounds.errors import CheckerError, warn
from inbounds.running.calls.call import Outcome
from inbounds.running.calls.dispatch import ArgumentsOf, Backlog, Batch, Dispatcher
from inbounds.running.calls.runner import Runner
from inbounds.running.checker import Checker
from inbounds.trials.failures import Failure
from inbounds.trials.trials import Trials

FAILURES_SHOWN = 3
MOST_FAILURES_WITHOUT_OUTPUT, MOST_FAILURES_IN_A_ROW = 12, 30


class SingleRunDispatcher(Dispatcher):
    """A batch is one row, so a failure needs no tracing. Only many failures stop the question."""

    def __init__(
        self, checker: Checker, runner: Runner, trials: Trials, arguments_of: ArgumentsOf
    ) -> None:
        super().__init__(checker, runner, trials, arguments_of)
        self._failed_in_a_row = 0
        self.on_failure = self._warn_or_stop

    def _batch_size(self, backlog: Backlog, most: float) -> int:
        return 1

    def _settle(self, backlog: Backlog, batch: Batch, outcome: Outcome) -> None:
        if not isinstance(outcome.answers, Failure):
            self._failed_in_a_row = 0
        super()._settle(backlog, batch, outcome)

    def _warn_or_stop(self, message: str) -> None:
        """The first failures are shown, and a solver that does not work is stopped."""
        self._failed_in_a_row += 1
        if self._failed_in_a_row >= MOST_FAILURES_IN_A_ROW:
            raise CheckerError(
                f"The solver failed {MOST_FAILURES_IN_A_ROW} times in a row. Has it lost a licence? {message}"
            )
        if self.errors >= MOST_FAILURES_WITHOUT_OUTPUT and not self.trials.names:
            raise CheckerError(
                f"The solver failed {self.errors} times, and never gave outputs. The last time: {message}"
            )
        if self.errors <= FAILURES_SHOWN:
            more = " Later failures are only counted." if self.errors == FAILURES_SHOWN else ""
            warn(f"A call failed. {message}{more}")
