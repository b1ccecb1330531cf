"""Finding a solver's last result in a log, by the user's regular expression.

A log may print a result at every iteration, and only the last counts. The last *match* is not always
the last *result*: a pattern of digits passes over `y = nan`, and `\\s*` runs on into the next line
after a blank `y =`. Both are failed calls, and must not fall back on an earlier number. Nor is a match
always the whole number: `([\\d.]+) MPa` takes the 02 of `1.5E+02 MPa`.
"""

import re
from typing import NamedTuple

from inbounds.running.solver.numbers import SCALES, Ambiguous, Missing, number

# Pieces of the user's pattern
_TOKENS = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]])*\]|\((?!\?)|\(\?P<\w+>|.", re.S)
_FLAGS = re.compile(r"(\(\?[a-zA-Z]+\))?")
_TRAILING_SPACE = re.compile(r"(?:(?:\\[st ]| )[*+?]*)+$")
_FIXED_WIDTH = re.compile(r"\{\d+\}$")
_NAMES_WHAT_FOLLOWS = re.compile(
    r"[\w\[(,-]|\\[.,-]"
)  # as in `([\d.]+)e-3`, which means to cut there

# Pieces of the log
_NOT_A_NUMBER = re.compile(
    r"(?<![\w.])[-+]?(?:nan(?:\(\w*\)|q)?|inf(?:inity)?|1\.#\w+)(?!\w)", re.I
)
_OVERFLOW = re.compile(r"\*{3,}")  # Fortran's, for a number that is wider than its field
_STAND_INS = "0", "0.0", "0.0E+00", "0.0e-00"
_NUMBER_START = re.compile(r"(?:(?<![\w.-])-)?(?:\d+\.?\d*(?:[eEdD][-+]?)?|\.\d*)?$")
_MORE_DIGITS = re.compile(r"\d*(?:\.\d+)?")
_NUMBER_END = re.compile(rf"[eEdD][-+]?\d+|\.?#\w+|(?:{'|'.join(SCALES)}|M)(?!\w)")
_FORTRAN_EXPONENT = re.compile(r"[-+]\d{1,3}(?![.\d])")
_COMMA_AND_DIGITS = re.compile(r"(?:,\d+)+(?:\.\d+)?")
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
        """The same pattern for any word as the value; or for a NaN or nothing, with no unit after it."""
        label = _TRAILING_SPACE.sub("", self.before)
        gap = self.before[len(label) :].replace(r"\s", r"[^\S\n]")
        return rf"{label}(?:[^\S\n]*$|{gap}(\S*)(?:{self.after}|(?<=(?i:nan|inf)|\*\*\*)))"


def _label(match: re.Match[str]) -> str:
    """What was matched before the value."""
    start = match.start(match.re.groups)
    return match.string[match.start() : start if start >= 0 else match.end()]


def _words_before(match: re.Match[str]) -> list[str]:
    """Those of its line, before the match."""
    line_start = match.string.rfind("\n", 0, match.start()) + 1
    return re.findall(r"[^\W\d]+", match.string[line_start : match.start()])


def _is_on_next_line(match: re.Match[str]) -> bool:
    label = _label(match).lstrip()
    return "\n" in label[len(label.rstrip()) :]


def is_all_numbers(line: str) -> bool:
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
    if not all(map(_is_on_next_line, matches)) or not is_all_numbers(f"{value} {rest_of_line}"):
        raise Missing(f"the last {_label(last).strip()!r} has no value on its line")


def _is_bad_result(later: re.Match[str], last: re.Match[str]) -> bool:
    """Whether a `later` match of the loosened pattern is a result, and no prose that begins alike."""
    label, value = _label(later).strip(), later[1] or ""
    if _NOT_A_NUMBER.match(value):
        return True
    if not any(map(str.isalpha, label)):  # a row of a table, which may have been cut short
        return bool(label) and not value and "\n" not in label
    if re.match(r"[-+]?\.?\d|\*{3}", value):
        return True
    return label.endswith(("=", ":")) and _words_before(later) == _words_before(last)


def _hides_a_result(rest: str, pattern: re.Pattern[str]) -> bool:
    """Whether the `rest` of a log would match, if its NaNs and overflows were numbers."""
    # A line of stars alone is a banner.
    rest = re.sub(r"(?m)^[ *]+$", "", rest)
    patched = (_OVERFLOW.sub(x, _NOT_A_NUMBER.sub(x, rest)) for x in _STAND_INS)
    return any(text != rest and pattern.search(text) for text in patched)


def _refuse_later_result(last: re.Match[str], end: int, parts: _Parts) -> None:
    """Look beyond the position `end` for a result that the pattern did not match."""
    for failed in _FAILED_MEASURE.finditer(last.string, end):
        if failed[1] in re.findall(r"\w+", _label(last)):
            raise Missing(f"its last measurement says {failed[0].strip()!r}")
    try:
        later_matches = list(re.compile(parts.loosened(), re.M).finditer(last.string, end))
    except re.error:  # the group lies within another construct, so the parts are no patterns
        later_matches = []
    for later in later_matches:
        if _is_bad_result(later, last):
            raise Missing(f"its last result is {later[0].strip()[-80:]!r}, which the regex skips")
    if _hides_a_result(last.string[end:].partition("\n")[2], last.re):
        raise Missing("a later result has a NaN, an infinity or stars, which the regex skips")


def _extended(text: str, end: int, pattern: re.Pattern[str]) -> int:
    return found.end() if (found := pattern.match(text, end)) else end


def _whole_number(match: re.Match[str], parts: _Parts) -> tuple[int, int]:
    """The span of the value, with any part of its number that a pattern of digits cut off."""
    text, (start, end) = match.string, match.span(match.re.groups)
    if start < 0 or not re.fullmatch(r"[-+]?[\d.]+", text[start:end]):
        return start, end
    is_fixed_width = _FIXED_WIDTH.search(parts.group)  # such a field may touch the next
    follows_wildcard = parts.before[-1:] in ("", "*", "+", "?")
    if follows_wildcard and not is_fixed_width:
        leading = _NUMBER_START.search(text, max(0, start - 40), start)
        if leading and (text[start] not in "+-" or leading[0].endswith(tuple("eEdD"))):
            start = leading.start()
    if _NAMES_WHAT_FOLLOWS.match(parts.after):
        return start, end
    end = _extended(
        text, end if is_fixed_width else _extended(text, end, _MORE_DIGITS), _NUMBER_END
    )
    if re.fullmatch(r"[-+]?\d*\.\d*", text[start:end]):
        end = _extended(text, end, _FORTRAN_EXPONENT)
    elif re.fullmatch(r"[-+]?\d+", text[start:end]) and any(map(str.isalpha, _label(match))):
        end = _extended(text, end, _COMMA_AND_DIGITS)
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


def every_result(text: str, pattern: str) -> list[list[str]]:
    """For each group of the pattern, its text in every match. Raises `Missing` if a point is skipped."""
    compiled, parts = re.compile(pattern, re.M), _Parts.of(pattern)
    if not (matches := list(compiled.finditer(text))):
        raise Missing(f"nothing matches '{pattern}'")
    unbannered = re.sub(r"(?m)^[ *]+$", "", text)
    patched = {_OVERFLOW.sub(x, _NOT_A_NUMBER.sub(x, unbannered)) for x in _STAND_INS} - {
        unbannered
    }
    if any(len(compiled.findall(each)) > len(matches) for each in patched):
        raise Missing("a point has a NaN, an infinity or stars, which the regex skips")
    if compiled.groups > 1:
        parts = _Parts.of(parts.after)
    for match in matches:
        _refuse_blank_result([matches[0], match], parts)
    values = [text[slice(*_whole_number(match, parts))] for match in matches]
    return [[match[1] for match in matches], values] if compiled.groups > 1 else [values]
