"""What `status` says, from the figures of `progress`. It imports nothing slow."""

from typing import Any

from inbounds.trials.activity import Activity, Glance
from inbounds.wording import WAITING, counted, failed_calls, in_words, most_broken, shown

MOST_NAMED = 8
_NEXT = {
    Activity.RUNNING: "",
    Activity.WAITING: WAITING,
    Activity.INTERRUPTED: "The same command goes on from here.",
    Activity.REFUSED: "The check has changed, so what follows may not hold for it. Use another folder.",
    Activity.FINISHED: "",
}


def status_of(glance: Glance, figures: dict[str, Any]) -> dict[str, Any]:
    """Calls that were in flight when a run died will not come back, unless they are jobs of a queue."""
    status: dict[str, Any] = {"state": glance.activity, "question": glance.question} | figures
    status |= {"jobs": glance.jobs} if glance.jobs else {}
    if glance.pace:
        left = status["calls_left"] = max(0, int(glance.pace["ceiling"]) - status["calls"])
        if glance.activity == Activity.RUNNING and (seconds := glance.pace["seconds_a_call"]):
            status["seconds_left"] = (left + status["pending"]) * seconds
    unqueued = max(0, status.pop("in_flight") - sum(glance.jobs.values()))
    dead = 0 if glance.activity == Activity.RUNNING else unqueued
    return status | {"pending": status["pending"] - dead, "lost": status["lost"] + dead}


def _shown(cell: Any) -> str:
    return "empty" if cell is None else shown(cell)


def _so_far(status: dict[str, Any]) -> tuple[str, str, str]:
    best, tried = status["best"], counted(status["tried"], "design")
    verb = "passes" if status["passing"] == 1 else "pass"
    passing = f"{status['passing']:,} of the {tried} tried {verb}"
    if not status["passing"]:
        return (
            "poor",
            "Nothing has passed",
            f"{counted(status['tried'], 'design has', 'designs have')} been tried.",
        )
    if status["front"]:
        return (
            "good",
            f"{counted(status['front'], 'design is', 'designs are')} on the front so far",
            f"{passing}.",
        )
    if not best:
        return "good", passing, ""
    aim = status["aims"][0]
    cells = [f"{name} = {_shown(cell)}" for name, cell in best.items() if name != aim]
    more = f", and {len(cells) - MOST_NAMED} more" if len(cells) > MOST_NAMED else ""
    text = f"It has {', '.join(cells[:MOST_NAMED])}{more}. {passing}."
    return "good", f"The best so far has {aim} = {_shown(best[aim])}", text


def status_verdicts(status: dict[str, Any]) -> list[tuple[str, str, str]]:
    """As a `Page` has them."""
    state = status["state"]
    heading = ": ".join(filter(None, [state.title(), status["question"]]))
    if status["question"] == "tell" and state != Activity.RUNNING:
        heading = "Results were told" + (
            ", and more are awaited" if state == Activity.WAITING else ""
        )
    lost = f", {status['lost']:,} lost" if status["lost"] else ""
    made, pending, failed = (status[name] for name in ("calls", "pending", "failed"))
    calls = f"{counted(made, 'call')} made, {pending:,} pending, {failed:,} failed{lost}."
    if cheap := status.get("cheap_calls"):
        calls += f" Beside those, {counted(cheap, 'call')} to the cheap model."
    if "calls_left" in status:
        seconds = status.get("seconds_left")
        lasting = f", which lasts about {in_words(seconds)} at this pace" if seconds else ""
        calls += f" Its budget has {counted(status['calls_left'], 'call')} left{lasting}."
    then = _NEXT[state]
    if jobs := status.get("jobs"):
        calls += " Jobs: {queued:,} queued, {running:,} running, {ended:,} ended.".format(**jobs)
        then = "The same command collects them." if state == Activity.WAITING else then
    verdicts = [
        ("none" if state == Activity.FINISHED else "fair", heading, f"{calls} {then}".strip())
    ]
    verdicts.append(_so_far(status))
    if listed := most_broken(status["obstacles"], status["tried"]):
        verdicts.append(("none", "Most in the way", f"{listed}."))
    if failures := failed_calls(status["failures"], status["recovered"]):
        verdicts.append(("fair", "Failed calls", failures))
    return verdicts


def as_text(verdicts: list[tuple[str, str, str]]) -> str:
    return "\n".join(f"{heading}. {text}".strip() for _, heading, text in verdicts)
