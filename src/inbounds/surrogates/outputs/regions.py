"""Where an event happens, such as a solver's failure, as an ensemble of plausible regions.

Each member is one extremely randomised tree (Geurts et al., 2006), grown until it fits every known call.
Its cuts fall at random in the gaps between calls with and without the event, so the members disagree
just where the calls leave the region's edge open. Trees cut along axes, so each also gets one oblique
input: the direction of a logistic regression on a bootstrap resample.
"""

import numpy as np

MEMBERS = 48
WEAK_PENALTY = 100.0  # scikit-learn's C: the classes are often separable


class Region:
    """From `inputs` (n, d), and whether the event `happened` (n,) at each."""

    def __init__(self, inputs: np.ndarray, happened: np.ndarray) -> None:
        # These are slow to import, and most studies never see an event.
        from sklearn.linear_model import LogisticRegression
        from sklearn.tree import ExtraTreeClassifier

        rng = np.random.default_rng(0)
        self._centre = inputs.mean(0)
        self._unit = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(0), np.inf)
        x = self._standardised(inputs)
        self._members = []
        for seed in range(MEMBERS):
            direction = np.zeros(x.shape[1])
            if not happened.all():
                weights = rng.exponential(size=len(x))  # the Bayesian bootstrap keeps both classes
                fit = LogisticRegression(C=WEAK_PENALTY, solver="liblinear", random_state=seed)
                direction = fit.fit(x, happened, weights).coef_[0]
            tree = ExtraTreeClassifier(max_features=None, random_state=seed)
            self._members.append(
                (direction, tree.fit(np.column_stack([x, x @ direction]), happened))
            )

    def _standardised(self, inputs: np.ndarray) -> np.ndarray:
        return ((inputs - self._centre) / self._unit).clip(-1e6, 1e6)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(MEMBERS, m): whether each member has the event at each of `inputs` (m, d)."""
        x = self._standardised(inputs)
        found = [tree.predict(np.column_stack([x, x @ w])) for w, tree in self._members]
        return np.array(found, dtype=bool)
