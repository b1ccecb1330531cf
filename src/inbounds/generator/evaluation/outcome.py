"""What a fit did, and how to say so."""

from dataclasses import dataclass

from inbounds.generator.evaluation.certificate import Certificate, percent

NOVEL = 0.8  # a memorisation ratio from which samples count as new
_TOOLS = {
    "score": "the score function",
    "critic": "the critic's gradient",
    "distance": "the distance's gradient",
    "learned": "a distance learned from the answers",
    "moved": "a flow moved to the valid set",
    "settler": "a last step for near misses",
    "screen": "the screen",
    "rules": "the rules",
}
_ADVICE = {
    "queries": "The query budget ran out; a larger max_queries or calls would help.",
    "time": "The time limit ran out; a longer time_limit would help.",
    "steps": "Training ended with queries to spare; more constraint_steps in the settings would help.",
    "fidelity": "A stronger penalty would have damaged the distribution. More queries or more examples "
    "would help; or check each row when you sample.",
    "waiting": "It is waiting for results: run the batch that was asked for, and tell them.",
    "uncertified": "No fresh samples were checked; evaluate measures them.",
    "unconfirmed": "Training estimated that it was met, but the certificate does not confirm it; a "
    "larger max_queries or calls would help.",
}


@dataclass(frozen=True)
class Outcome:
    """`used` lists the tools that shaped the model; `copying` is `fit`'s own memorisation ratio."""

    method: str
    target: float
    queries: int
    rows: int
    certificate: Certificate | None
    stopped: str
    used: list[str]
    copying: float | None
    notes: list[str]
    curves: dict[str, list[float]]

    @property
    def status(self) -> str:
        if self.certificate and self.certificate.upper <= self.target:
            return "certified"
        if self.method == "fm":
            return "plain"
        if not self.certificate and self.stopped != "waiting":
            return "uncertified"
        return "unconfirmed" if self.stopped == "reached" else self.stopped

    def summary(self) -> str:
        used = f", using {' and '.join(_TOOLS[tool] for tool in self.used)}" if self.used else ""
        lines = [
            f"Fitted {self.rows:,} rows by {self.method}{used}, with {self.queries:,} checker calls."
        ]
        if self.certificate:
            lines.append(f"Certificate: {self.certificate}.")
        if self.status == "certified":
            lines.append(f"The target of {percent(self.target)} is met.")
        elif self.status != "plain":
            lines.append(
                f"The target of {percent(self.target)} is not certified. {_ADVICE[self.status]}"
            )
        if self.copying is not None:
            verdict = (
                "the samples lie close to training rows"
                if self.copying < NOVEL
                else "1 is ideal, 0 is copying"
            )
            lines.append(f"Memorisation ratio: {self.copying:.2f} ({verdict}).")
        return "\n".join(lines)
