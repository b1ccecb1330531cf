"""The README's table beside the paper."""

from statistics import median

from benchmarks.peers import published
from benchmarks.publish.formatting import Row, read

Line = tuple[str, str, str]  # the task, ours, and what it is compared with


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %"


def _about(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def _seeds(runs: list[Row]) -> str:
    return " (one seed)" * (len(runs) == 1)


def _worst(runs: list[Row], *keys: str) -> list[float]:
    return [max(run[key] for run in runs) for key in keys]


def _ball() -> Line:
    rate, swd, calls = _worst(
        [*read("called", "ball-20/fm-re/").values()], "violations", "swd", "queries"
    )
    per_mille, papers_swd = published.FIGURES["ball-20", "fm-re"]
    ours = f"{_percent(rate)} fail, SWD {swd:.4f}, {_about(calls)} calls"
    paper = f"{_percent(per_mille / 1_000)} fail, SWD {papers_swd}"
    return "Points in a ball of 20 dimensions, by FM-RE", ours, paper


def _digits() -> Line:
    runs = [*read("digits", "thickness/auto-unscreened/").values()]
    rate, calls = _worst(runs, "violations", "queries")
    fid = max(run["fid"] / run["plain_fid"] for run in runs)
    ours = f"{_percent(rate)} fail, FID {fid:.2f}, {_about(calls)} calls{_seeds(runs)}"
    paper = (
        f"{_percent(published.DIGITS['thickness'])} fail, FID {published.THICKNESS_FID}, "
        f"{_about(published.DIGIT_QUERIES['thickness'])} calls"
    )
    return "Digits of medium thickness, with no sample dropped", ours, paper


def _edits(name: str, limit: float, title: str) -> Line:
    runs = [*read("robustness", f"{name}/{limit}/").values()]
    edited, l2, calls = _worst(runs, "edited_accuracy", "mean_l2", "queries")
    clean = median(run["clean_accuracy"] for run in runs)
    ours = f"{100 * clean:.1f} → {100 * edited:.1f} % at ℓ₂ {l2:.2f}, {_about(calls)} calls{_seeds(runs)}"
    before, after, papers_l2, queries = published.EDITS[name]
    paper = f"{100 * before:.1f} → {100 * after:.1f} % at ℓ₂ {papers_l2}, {_about(queries)} calls"
    return f"Edits that fool {title}: its accuracy", ours, paper


def headline() -> dict[str, str]:
    lines = [
        ("Task", "inbounds", "The paper"),
        ("---",) * 3,
        _ball(),
        _digits(),
        _edits("lenet5", 2.8, "LeNet-5 on digits"),
        _edits("resnet50", 4.5, "ResNet-50 on photographs"),
    ]
    return {"headline-paper": "\n".join(f"| {' | '.join(line)} |" for line in lines)}
