"""Finding a solver's last result in a log, by the user's regular expression.

A log may print a result at every iteration, and only the last counts. The last *match* is not always
the last *result*: a pattern of digits passes over `y = nan`, and `\\s*` runs on into the next line
after a blank `y =`. Both are failed calls, and must not fall back on an earlier number.
"""

import re
from typing import NamedTuple

from inbounds.running.solver.numbers import SCALES, Ambiguous, Missing, number

_TOKENS = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]])*\]|\((?!\?)|\(\?P<\w+>|.", re.S)
_FLAGS = re.compile(r"(\(\?[a-zA-Z]+\))?")
_TRAILING_SPACE = re.compile(r"(?:(?:\\s|\\t| )[*+?]*)+$")
_NOT_A_NUMBER = re.compile(r"[-+]?(nan\S*|inf|infinity|1\.#\w+)[,;.]?", re.I)
_NUMBER_OR_OVERFLOW = re.compile(r"[-+]?\.?\d\S*|\*{3,}")
_REST_OF_NUMBER = re.compile(
    rf"\d*(?:\.\d+)?(?:[eEdD][-+]?\d+|(?:{'|'.join(SCALES)}|M)(?!\w))?",
)
_FORTRAN_EXPONENT = re.compile(r"[-+]\d{1,3}(?![.\d])")
_FAILED_MEASURE = re.compile(r"^\s*\.?meas\w*\s+\w+\s+(\w+)\b.*failed!", re.M)  # ngspice's


class _Parts(NamedTuple):
    """A pattern, cut round its capturing group."""

    before: str
    group: str
    after: str

    @classmethod
    def of(cls, pattern: str) -> "_Parts":
        """A pattern with no group is all group."""
        start, depth = None, 0
        for token in _TOKENS.finditer(pattern):
            opens = token[0].startswith("(")
            if start is None and opens and not pattern.startswith("?", token.end()):
                start = token
            if start:
                depth += opens - (token[0] == ")")
                if not depth:
                    group = pattern[start.end() : token.start()]
                    return cls(pattern[: start.start()], group, pattern[token.end() :])
        flags = _FLAGS.match(pattern)
        assert flags
        return cls(flags[0], pattern[flags.end() :], "")

    def loosened(self) -> str:
        """The same pattern, taking any word as the value, or none at the end of a line."""
        label = _TRAILING_SPACE.sub("", self.before)
        gap = self.before[len(label) :].replace(r"\s", r"[^\S\n]")
        return rf"{label}(?:[^\S\n]*$|{gap}(\S*){self.after})"


def _label(match: re.Match[str]) -> str:
    """What was matched before the value."""
    start = match.start(match.re.groups)
    return match.string[match.start() : start if start >= 0 else match.end()]


def _is_on_next_line(match: re.Match[str]) -> bool:
    label = _label(match).lstrip()
    return "\n" in label[len(label.rstrip()) :]


def _is_all_numbers(line: str) -> bool:
    try:
        return bool([number(word) for word in line.split()])
    except (Missing, Ambiguous):
        return False


def _refuse_blank_result(matches: list[re.Match[str]], parts: _Parts) -> None:
    """A value below its label is taken if every match has it so, on a line of numbers alone."""
    last = matches[-1]
    if not _is_on_next_line(last) or re.search(r"\\n|\n", parts.before):
        return
    value = last.string[last.start(last.re.groups) : last.end(last.re.groups)]
    rest_of_line = last.string[last.end() :].partition("\n")[0]
    if not all(map(_is_on_next_line, matches)) or not _is_all_numbers(f"{value} {rest_of_line}"):
        raise Missing(f"the last {_label(last).strip()!r} has no value on its line")


def _is_bad_result(label: str, value: str) -> bool:
    """Whether a line that the pattern passed over is a result, and no prose that begins alike."""
    is_named = any(map(str.isalpha, label))
    return bool(
        _NOT_A_NUMBER.fullmatch(value)
        or (is_named and label.rstrip().endswith(("=", ":")))
        or (is_named and _NUMBER_OR_OVERFLOW.fullmatch(value))
    )


def _refuse_later_result(last: re.Match[str], end: int, parts: _Parts) -> None:
    """Look beyond the position `end` for a result that the pattern did not match."""
    for failed in _FAILED_MEASURE.finditer(last.string, end):
        if failed[1] in re.findall(r"\w+", _label(last)):
            raise Missing(f"its last measurement says {failed[0].strip()!r}")
    try:
        loosened = re.compile(parts.loosened(), re.M)
    except re.error:  # the group lies within another construct, so the parts are no patterns
        return
    for later in loosened.finditer(last.string, end):
        if _is_bad_result(_label(later), later[1] or ""):
            raise Missing(f"its last result is {later[0].strip()[-80:]!r}, which the regex skips")


def _whole_number(match: re.Match[str], parts: _Parts) -> tuple[int, int]:
    """The span of the value, with any sign, exponent or scale that a pattern of digits cut off."""
    text, (start, end) = match.string, match.span(match.re.groups)
    if start < 0 or "{" in parts.group:  # a field of fixed width may touch the next
        return start, end
    is_digits = re.fullmatch(r"[\d.]+", text[start:end])
    if is_digits and re.search(r"(?<![\w.-])-$", text[max(0, start - 2) : start]):
        start -= not parts.before.endswith("-")
    if end == match.end() and re.fullmatch(r"[-+]?[\d.]+", text[start:end]):
        rest = _REST_OF_NUMBER.match(text, end)
        end = rest.end() if rest else end
        if re.fullmatch(r"[-+]?\d*\.\d*", text[start:end]):
            end = exponent.end() if (exponent := _FORTRAN_EXPONENT.match(text, end)) else end
    return start, end


def last_result(text: str, pattern: str) -> str:
    """The text of the last result in a log. Raises `Missing` if there is none, or it is bad."""
    if not (matches := list(re.finditer(pattern, text, re.M))):
        raise Missing(f"nothing matches '{pattern}'")
    parts = _Parts.of(pattern)
    _refuse_blank_result(matches, parts)
    start, end = _whole_number(matches[-1], parts)
    _refuse_later_result(matches[-1], max(end, matches[-1].end()), parts)
    return text[start:end]
