"""The words that people and spreadsheets write in a cell, in the usual languages."""

import re
import unicodedata

# What a spreadsheet saves for TRUE and FALSE, by its language.
_SPREADSHEET = """
    true/false wahr/falsch vrai/faux verdadero/falso verdadeiro/falso vero/falso waar/onwaar
    sant/falskt sand/falsk sann/usann tosi/epätosi prawda/fałsz pravda/nepravda igaz/hamis
    doğru/yanliş истина/ложь
"""
_SPOKEN = "1/0 yes/no y/n t/f ja/nein j/n ja/nee ja/nej oui/non si/no sí/no sì/no sim/não да/нет"
_JUDGED = "valid/invalid pass/fail passed/failed ok/nok"


def _truths(pairs: str) -> dict[str, bool]:
    split = [pair.split("/") for pair in pairs.split()]
    return {yes: True for yes, _ in split} | {no: False for _, no in split}


SPREADSHEET_TRUTHS = _truths(_SPREADSHEET)
TRUTHS = SPREADSHEET_TRUTHS | _truths(_SPOKEN)
VERDICTS = TRUTHS | _truths(_JUDGED)

# These mean "empty" among numbers and dates. Among text, "NA" may be Namibia and "None" an answer.
EMPTY_WORDS = ["na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>", "-", "–", "—", "?"]
_FAILURE = re.compile(r"fail(ed|ure)?|error|diverged|#\S+[!?]|#n/?[dv]|(err|fehler):\d+")
_SUMMARY = re.compile(
    r"(grand )?(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|std\.?( ?dev)?|stdev|sd|count"
    r"|mittel(wert)?|durchschnitt|summe|gesamt|moyenne|somme|media|média|promedio|suma|somma)s?:?"
)


def plainly(text: str) -> str:
    """`text` without what a spreadsheet or a typist may change: case, Unicode form and spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def says_failure(text: str) -> bool:
    """Whether a result's cell says that the solver or the test failed."""
    return plainly(text) in EMPTY_WORDS or bool(_FAILURE.fullmatch(plainly(text)))


def says_summary(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(plainly(text)))
