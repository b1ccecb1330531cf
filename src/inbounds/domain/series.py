"""Preferred numbers: the E series of IEC 60063, and the Renard series of ISO 3."""

import math

# Each decade's values, in hundredths. These two do not follow their formulas.
_E24 = [
    100, 110, 120, 130, 150, 160, 180, 200, 220, 240, 270, 300,
    330, 360, 390, 430, 470, 510, 560, 620, 680, 750, 820, 910,
]  # fmt: skip
_R40 = [
    100, 106, 112, 118, 125, 132, 140, 150, 160, 170, 180, 190, 200, 212, 224, 236, 250, 265, 280, 300,
    315, 335, 355, 375, 400, 425, 450, 475, 500, 530, 560, 600, 630, 670, 710, 750, 800, 850, 900, 950,
]  # fmt: skip
_E96 = [round(100 * 10 ** (i / 96)) for i in range(96)]
SERIES = {
    "E6": _E24[::4], "E12": _E24[::2], "E24": _E24, "E48": _E96[::2], "E96": _E96,
    "R5": _R40[::8], "R10": _R40[::4], "R20": _R40[::2], "R40": _R40,
}  # fmt: skip


def preferred(series: str, low: float, high: float) -> list[float]:
    """Its values from `low` to `high`, each the float that typing it would give."""
    decades = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
    values = (float(f"{digits}e{power - 2}") for power in decades for digits in SERIES[series])
    return [value for value in values if low * (1 - 1e-12) <= value <= high * (1 + 1e-12)]
