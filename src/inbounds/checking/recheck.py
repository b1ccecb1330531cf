"""On resuming: is this still the checker whose answers the ledger holds? Ask it again and see."""

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.checking.ledger import Source, row_keys
from inbounds.checking.oracle import Oracle
from inbounds.errors import InboundsError

CONSIDERED = 2_000  # of the newest rows of each verdict
NOISE = 0.25  # of an output's spread: how far a noisy solver may differ from itself
ROUNDING = 1e-6


def recheck_size(budget: int, oracle: Oracle) -> int:
    """Numbers show a change on any row, and verdicts only on some."""
    return (
        min(2, budget // 20) if oracle.specification else min(budget // 20, 4 + budget // 250, 12)
    )


def _nearest_the_edge(values: np.ndarray, verdicts: np.ndarray, count: int) -> np.ndarray:
    """Rows of both verdicts that lie closest to the other; with one verdict, the most outlying."""
    valid, invalid = values[verdicts][-CONSIDERED:], values[~verdicts][-CONSIDERED:]
    rows = np.concatenate([valid, invalid])
    points = np.nan_to_num(rows.astype(float))
    points = (points - points.mean(0)) / points.std(0).clip(1e-12)
    if not len(valid) or not len(invalid):
        gaps, chosen = np.linalg.norm(points, axis=1), []
        for _ in range(min(count, len(rows))):
            chosen.append(gaps.argmax())
            gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        return rows[chosen]
    gaps = cdist(*np.split(points, [len(valid)]), "sqeuclidean")
    # A stricter checker is the danger to a certificate, and it shows on the valid rows.
    failing = invalid[gaps.min(0).argsort()[: max(count // 3, count > 1, count - len(valid))]]
    return np.concatenate([valid[gaps.min(1).argsort()[: count - len(failing)]], failing])


def _outputs_differ(oracle: Oracle, rows: np.ndarray, budget: int) -> bool:
    ledger = oracle.ledger
    spread = np.nan_to_num(
        np.ma.masked_invalid(ledger.outputs(ledger.entries()[0])).std(0).filled(0)
    )

    def again(rows: np.ndarray) -> np.ndarray:
        found = np.full((len(rows), len(ledger.names)), np.nan)
        for batch, outputs in oracle.ask_again(rows, budget):
            places = [row_keys(rows).index(key) for key in row_keys(batch)]
            same = set(outputs) == set(ledger.names)
            found[places] = outputs[ledger.names].to_numpy() if same else np.inf
        return found

    def apart(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
        return ~np.isclose(a, b, ROUNDING, share * spread) & ~np.isnan(a) & ~np.isnan(b)

    before, now = ledger.outputs(rows), again(rows)
    changed = apart(before, now, ROUNDING)
    if not changed.any():
        return False
    at = changed.sum(1).argmax()
    noisy = apart(now[at], again(rows[at : at + 1])[0], 0.0)
    return bool((changed[at] & ~noisy).any() or apart(before, now, NOISE).all(0).any())


def recheck(oracle: Oracle, budget: int, given: np.ndarray, folder: object) -> bool:
    """Refuse `folder` if an answer differs. False if there were answers, but no call to test them.

    `given` are rows that the user says are invalid, which version 1 ledgers do not mark.
    """
    values, verdicts = oracle.ledger.entries(Source.ASKED, Source.UNGUIDED, Source.WITHHELD)
    if len(given):
        asked = ~np.isin(np.array(row_keys(values), "S12"), np.array(row_keys(given), "S12"))
        values, verdicts = values[asked], verdicts[asked]
    spare = budget - oracle.ledger.calls
    if not len(values) or spare <= 0:
        return not len(values)
    count = min(spare, max(1, recheck_size(budget, oracle)))
    if oracle.specification:
        solved = values[~np.isnan(oracle.ledger.outputs(values)).any(1)]
        differs = bool(oracle.ledger.names) and _outputs_differ(oracle, solved[-count:], budget)
    else:
        batches = oracle.ask_again(_nearest_the_edge(values, verdicts, count), budget)
        differs = any((oracle.ledger.lookup(row_keys(rows)) != now).any() for rows, now in batches)
    if differs:
        raise InboundsError(
            f"The run folder {folder} was made with another checker: asked again about a stored "
            "row, this one gives another answer. Use another folder."
        )
    return True
