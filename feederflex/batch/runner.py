"""Work through a batch's feeders, and keep each result as it comes."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager

from feederflex.batch.executors import Workers
from feederflex.batch.folder import EARLIER, Folder
from feederflex.batch.jobs import Answer, Job, Outcome, failure, reason_of
from feederflex.batch.table import Feeder
from feederflex_base.errors import listed

_LOOK_S = 1.0
"""How often to ask whether there are still workers, or more of them."""

log = logging.getLogger(__name__)


class Batch:
    def __init__(self, feeders: Sequence[Feeder], folder: Folder) -> None:
        """Takes over what an earlier batch finished. The folder has to be held."""
        self._folder = folder
        self.outcomes = dict.fromkeys((each.name for each in feeders), Outcome("pending"))
        outdated = []
        for feeder in feeders:
            if not folder.has(feeder.name):
                continue
            job = _job(feeder)
            if isinstance(job, Job) and (outcome := folder.outcome(feeder.name, job)):
                self.outcomes[feeder.name] = outcome
            else:
                folder.retire(feeder.name)
                outdated.append(feeder.name)
        if outdated:
            log.warning(
                "computing again, since the settings, an input file, the result or feederflex has "
                "changed: %s. The old results are now in %s.",
                *(listed(outdated), folder.path / EARLIER),
            )
        self.left = [each for each in feeders if self.outcomes[each.name].status == "pending"]

    def run(
        self, opening: AbstractContextManager[Workers], tell: Callable[[str, Outcome], None]
    ) -> None:
        """However it ends, summary.csv says how far it came."""
        self._folder.write_summary(self.outcomes)
        if not self.left:
            return
        try:
            with opening as workers:
                # Dask gives up on all tasks that were on dying workers too often, guilty or not.
                suspects = self._work(self.left, workers, tell, alone=False)
                self._work(suspects, workers, tell, alone=True)
        finally:
            self._folder.write_summary(self.outcomes)

    def _work(
        self,
        feeders: Iterable[Feeder],
        workers: Workers,
        tell: Callable[[str, Outcome], None],
        alone: bool,
    ) -> list[Feeder]:
        """Return the feeders that got no answer. One that was `alone` has failed by that."""
        waiting, suspects = deque(feeders), []
        flying: dict[Future[Answer], tuple[Feeder, Job]] = {}

        def settle(feeder: Feeder, outcome: Outcome) -> None:
            self.outcomes[feeder.name] = outcome
            tell(feeder.name, outcome)

        while waiting or flying:
            room = workers.room()
            while waiting and len(flying) < (1 if alone else room):
                if isinstance(job := _job(feeder := waiting.popleft()), Job):
                    flying[workers.submit(job)] = feeder, job
                else:
                    settle(feeder, job)
            for future in wait(flying, _LOOK_S, FIRST_COMPLETED).done:
                feeder, job = flying.pop(future)
                if future.cancelled() or future.exception():
                    if not alone:
                        suspects.append(feeder)
                        continue
                    workers.room()  # The loss of the whole cluster is not this feeder's fault.
                    outcome, text = failure(_why_unanswered(future))
                else:
                    outcome, text = future.result()
                if text is not None:
                    self._folder.keep(feeder.name, job, outcome, text)
                settle(feeder, outcome)
        return suspects


def _job(feeder: Feeder) -> Job | Outcome:
    try:
        return Job.of(feeder.settings())
    except Exception as error:
        return Outcome("failed", reason=reason_of(error))


def _why_unanswered(future: Future[Answer]) -> str:
    error = None if future.cancelled() else future.exception()
    if error is None:
        return "the scheduler cancelled it. Run the batch again."
    if type(error).__name__ == "KilledWorker":
        return "each Dask worker that took it died, also when it ran alone. See the workers' logs."
    return f"no worker could start it: {type(error).__name__}: {error}."
