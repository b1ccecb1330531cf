"""What well-known solvers print when they have failed, though they go on and exit with 0."""

import re

_ALWAYS_FATAL = re.compile(
    "|".join(
        [
            # ngspice: frontend/runcoms.c, frontend/spiceif.c and frontend/error.c
            r"simulation(?:\(s\))? aborted",
            r"[Ss]imulation interrupted",
            r"simulation not started",
            r"^doAnalyses: ",
            r"fatal error in ngspice",
            # CalculiX begins every error so
            r"^ *\*ERROR",
            # XFOIL: xoper.f
            r"SPECCL: +CL convergence failed",
            r"SPECAL: +Minf convergence failed",
            r"Sequence halted since previous",
        ]
    ),
    re.M,
)
_XFOIL_POINT = re.compile(r"^ *a = *(\S+) +CL =|(VISCAL: +Convergence failed)", re.M)


def line_at(match: re.Match[str]) -> str:
    """The line in which `match` begins."""
    start = match.string.rfind("\n", 0, match.start()) + 1
    return match.string[start:].partition("\n")[0].strip()[:200]


def _unconverged_xfoil_point(log: str) -> str:
    """XFOIL can go on iterating after it gives up, so an angle that is run again is judged again."""
    failed, angle = dict[str, str](), ""
    for match in _XFOIL_POINT.finditer(log):
        if match[2]:
            failed[angle] = match[2]
        else:
            failed.pop(angle := match[1], None)
    return next(iter(failed.values()), "")


def known_failure(log: str) -> str:
    """The first line of `log` that reports a failure of ngspice, CalculiX or XFOIL; or ""."""
    fatal = _ALWAYS_FATAL.search(log)
    return line_at(fatal) if fatal else _unconverged_xfoil_point(log)
