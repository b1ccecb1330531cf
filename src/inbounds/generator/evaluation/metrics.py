"""How closely samples resemble data. Inputs are standardised rows of shape (n, k)."""

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

LEAST_CLASSIFIED = 10  # rows a side
NO_DISTANCE = 1e-6  # in standard deviations
MAX_CLASSIFIER_COLUMNS = 200


def directions(size: int, count: int = 50, seed: int = 0) -> np.ndarray:
    drawn = np.random.default_rng(seed).normal(size=(size, count))
    return drawn / np.linalg.norm(drawn, axis=0)


def sliced_wasserstein(a: np.ndarray, b: np.ndarray, along: np.ndarray | None = None) -> float:
    """The sliced 2-Wasserstein distance of two samples of one size, by default on 50 directions."""
    along = directions(a.shape[1]) if along is None else along
    return float(np.sqrt(np.mean((np.sort(a @ along, axis=0) - np.sort(b @ along, axis=0)) ** 2)))


def two_sample_auc(a: np.ndarray, b: np.ndarray, most: int = 5_000, quick: bool = False) -> float:
    """The cross-validated AUC of boosted trees that tell `a` from `b`; 0.5 means alike.

    The first rows of each are used, equally many. `quick` takes fewer folds and smaller trees.
    """
    count = min(len(a), len(b), most)
    if count < LEAST_CLASSIFIED:
        return 0.5
    rows, is_b = np.concatenate([a[:count], b[:count]]), np.arange(2 * count) >= count
    if rows.shape[1] > MAX_CLASSIFIER_COLUMNS:
        rows = PCA(min(40, count), random_state=0).fit_transform(rows)
    scores = []
    for train, test in StratifiedKFold(3 if quick else 5, shuffle=True, random_state=0).split(
        rows, is_b
    ):
        effort = (
            {"max_iter": 40, "max_leaf_nodes": 12, "max_bins": 63, "learning_rate": 0.2}
            if quick
            else {}
        )
        trees = HistGradientBoostingClassifier(
            early_stopping=False, min_samples_leaf=min(20, 1 + count // 5), random_state=0, **effort
        ).fit(rows[train], is_b[train])
        scores.append(roc_auc_score(is_b[test], trees.decision_function(rows[test])))
    return float(np.mean(scores))


def nearest_distance(rows: np.ndarray, training: np.ndarray, rank: int = 1) -> float:
    """The median distance from `rows` to their `rank`-th nearest row of `training`."""
    queries = torch.tensor(rows[:1_000], dtype=torch.float64)
    best = queries.new_full((len(queries), rank), torch.inf)
    for start in range(0, len(training), 4_096):
        block = torch.cdist(
            queries, torch.tensor(training[start : start + 4_096], dtype=torch.float64)
        )
        best = torch.cat([best, block], 1).topk(rank, largest=False).values
    return float(best[:, -1].median())


def memorisation_ratio(
    samples: np.ndarray, training: np.ndarray, held_out: np.ndarray | None = None
) -> float | None:
    """Distance to the nearest training row: the samples' over that of real rows. 0 is copying.

    Without `held_out`, the real rows are training rows, each measured to the others. The ratio is
    None when real rows repeat each other too, as in a small discrete table.
    """
    if held_out is None:
        usual = nearest_distance(training[:: max(1, len(training) // 1_000)], training, rank=2)
    else:
        usual = nearest_distance(held_out, training)
    return nearest_distance(samples, training) / usual if usual > NO_DISTANCE else None


def lost_weight(real: np.ndarray, samples: np.ndarray) -> list[tuple[float, float, float]]:
    """(group, real share, sample share) for each group that clearly lost a fifth of its weight."""
    found = []
    for group in np.unique(real[~np.isnan(real)]):
        before, after = float(np.mean(real == group)), float(np.mean(samples == group))
        pooled = (before * len(real) + after * len(samples)) / (len(real) + len(samples))
        error = np.sqrt(pooled * (1 - pooled) * (1 / len(real) + 1 / len(samples)))
        if after < 0.8 * before and before - after > 3 * error:
            found.append((float(group), before, after))
    return found


def modes(real: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cluster of each real row and sample. Real rows that placed the clusters are left out."""
    placing, rest = real[::2][:5_000], real[1::2]
    count = min(12, max(1, len(np.unique(placing, axis=0)) // 40))
    clusters = KMeans(count, n_init=2, random_state=0).fit(placing)
    return clusters.predict(rest).astype(float), clusters.predict(samples).astype(float)


def edge_mass(real_depth: np.ndarray, sample_depth: np.ndarray, valid: np.ndarray) -> float:
    """The share of samples that are valid and as near the edge as the nearest tenth of the data."""
    return float(np.mean(valid & (sample_depth <= np.quantile(real_depth, 0.1))))
