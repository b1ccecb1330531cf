"""What is said of a cheap model: its calls, its time, and how well it agrees with the real one."""

import numpy as np
import pandas as pd

from inbounds.asking.job import Job
from inbounds.surrogates.cheap.guide import Guide
from inbounds.wording import counted, in_words, shown

AGREEMENT, MOST_NAMED = "The cheap model against the real one", 6
COLUMNS = "used", "pairs", "correlation", "error", "correction", "scatter"


def agreement_table(guide: Guide) -> pd.DataFrame:
    """A row for each real output; see `Found.agreement`."""
    rows = {
        name: (
            each.is_trusted,
            each.pairs,
            each.correlation,
            ("ratio" if each.is_ratio else "offset") if each.pairs else None,
            each.correction,
            each.scatter,
        )
        for name, each in guide.agreements().items()
    }
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="output"), COLUMNS)


def _in_words(guide: Guide, name: str) -> str:
    if not (each := guide.agreements()[name]).pairs:
        return guide.why_unpaired(name)
    correlation = "" if np.isnan(each.correlation) else f", correlation {each.correlation:.3f}"
    if not each.is_trusted:
        return f"not used, as it predicts no better than the columns do{correlation}"
    if each.is_exact:
        return "the same in both"
    scatter = f" ± {each.scatter:.2g}" if each.scatter > 1e-9 * abs(each.correction) else ""
    return (
        f"real {'/' if each.is_ratio else '-'} cheap = {each.correction:.3g}{scatter}{correlation}"
    )


def agreement_lines(guide: Guide) -> list[list[str]]:
    """For a page."""
    lines = [[k, shown(each.pairs), _in_words(guide, k)] for k, each in guide.agreements().items()]
    return [["Output", "Pairs of calls", "Agreement"], *lines]


def _counts(job: Job) -> str:
    cheap, real = job.cheap, counted(job.trials.calls, "real call")
    if not cheap.calls:
        return f"The study has {real}, and {counted(len(cheap.rows), 'old result')} as its cheap model."
    failed = f", of which {cheap.failed_calls:,} failed" if cheap.failed_calls else ""
    text = f"The study has {real} and {counted(cheap.calls, 'cheap call')}{failed}."
    if cheap.seconds:
        use = job.oracle.time_use(job.clock.elapsed())
        real_time = f", and the real one for {in_words(use.checking)}" if use else ""
        text += f" In this run the cheap model ran for {in_words(cheap.seconds)}{real_time}."
    return text


def cheap_verdicts(guide: Guide, job: Job) -> list[tuple[str, str, str]]:
    """As a `Page` has them: one, or none if there is no cheap model."""
    if not job.cheap.calls and not len(job.cheap.rows):
        return []
    needed, agreements = job.trials.specification.sources, guide.agreements()
    names = sorted(agreements, key=lambda name: name not in needed)
    told = [f"{name}: {_in_words(guide, name)}" for name in names[:MOST_NAMED]]
    told += [f"and {len(names) - MOST_NAMED} more"] if len(names) > MOST_NAMED else []
    text = f"{_counts(job)} {'; '.join(told)}." if told else _counts(job)
    if not len(job.cheap.rows):
        cause = job.cheap.last_failure.last_line if job.cheap.last_failure else ""
        return [("poor", "The cheap model gave no result", f"{text} {cause}".strip())]
    if agreements and not guide.is_helping:
        return [
            ("fair", "The cheap model is not helping", f"{text} It no longer guides the search.")
        ]
    if guide.results_lacking:
        more = counted(guide.results_lacking, "more result")
        text += f" It would take {more} to replace the initial design, and helps only after that."
        return [("fair", "The cheap model has few results", text)]
    return [("none", "A cheap model guided the search, and verified nothing", text)]
