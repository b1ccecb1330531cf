"""A crane's jointed boom: 42 columns, and 39 outputs with kinks and jumps.

Each output is a minimum, maximum or ratio of lengths and angles that derive from several columns.
A strut or a counterweight may be absent: its columns are then 0, and its outputs the placeholder −1.
So is the mitre of a joint from which the boom rises steeply.
"""

import numpy as np
import pandas as pd

SEGMENTS, JOINTS = range(5), range(4)
STRENGTH = {"mild": 1.0, "tempered": 1.35, "alloy": 1.6}
OPTIONAL_LIMITS = {
    **{f"slenderness_{j}": "<= 34" for j in JOINTS},
    **{f"attack_{j}": ">= 9" for j in JOINTS},
    **{f"gap_{j}": ">= 0.02" for j in JOINTS},
    **{f"mitre_{j}": ">= 11" for j in JOINTS},
    "swing": ">= 0.45",
}
LIMITS = {
    **{f"stress_{i}": f"<= {limit}" for i, limit in enumerate([75, 80, 100, 100, 70])},
    **{f"buckling_{i}": "<= 1.42" for i in SEGMENTS},
    **{f"step_{j}": "<= 1.45" for j in JOINTS},
    **{f"fold_{i}": ">= 1.52" for i in range(3)},
    "balance": "<= 5.5",
    "overhang": "<= 0.75",
    "ground": ">= 0.5",
    "envelope": "<= 1.2",
    "tipping": "<= 2.6",
}
RULES = [
    *(f"{name} {limit} or {name} == -1" for name, limit in OPTIONAL_LIMITS.items()),
    *(f"{name} {limit}" for name, limit in LIMITS.items()),
]
DROOPS, CLASHES = [0.63, 2.02, 2.95, 2.77, 1.58], [0.59, 0.66, 0.73]
AWKWARD_RULES = [
    *RULES,
    *(f"reserve_{i} >= 0" for i in SEGMENTS),
    *(f"clash_{i} <= 0" for i in range(3)),
    *(f"catch_{i} <= 2" for i in range(2)),
]


def propose(n: int, rng: np.random.Generator) -> pd.DataFrame:
    size, ballast = rng.lognormal(0, 0.15, n), rng.random(n) < 0.6
    columns = {
        "pivot_height": size * rng.uniform(1.2, 2.4, n),
        "track": size * rng.uniform(2, 3.5, n),
        "payload": size**2 * rng.lognormal(np.log(4), 0.2, n),
        "steel": rng.choice(list(STRENGTH), n),
        "ballast": ballast.astype(int),
        "tail": ballast * size * rng.uniform(1, 2.5, n),
    }
    for i in SEGMENTS:
        depth = size * rng.lognormal(np.log(0.36 * 0.88**i), 0.11, n)
        columns |= {
            f"length_{i}": size * rng.lognormal(np.log(2.4 * 0.9**i), 0.18, n),
            f"turn_{i}": rng.normal(-38, 10, n) if i else rng.normal(78, 9, n),
            f"depth_{i}": depth,
            f"wall_{i}": depth * rng.lognormal(np.log(24), 0.2, n),
        }
    for j in JOINTS:
        on = rng.random(n) < 0.65
        columns |= {
            f"strut_{j}": on.astype(int),
            f"near_{j}": on * rng.uniform(0.25, 0.8, n),
            f"far_{j}": on * rng.uniform(0.25, 0.8, n),
            f"bore_{j}": on * size * rng.lognormal(np.log(0.09 * 0.9**j), 0.18, n),
        }
    return pd.DataFrame(columns).round(3)


def _each(rows: pd.DataFrame, name: str) -> np.ndarray:
    """The columns `name_0`, `name_1` and so on, shape (parts, n)."""
    return rows.filter(regex=rf"^{name}_\d$").to_numpy(float).T


def _distance(point: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """From a point to a line segment. Points are complex numbers."""
    along = ((point - start) / (end - start)).real.clip(0, 1)
    return abs(point - start - along * (end - start))


def _struts(rows: pd.DataFrame, joints: np.ndarray, depth: np.ndarray) -> dict[str, np.ndarray]:
    on, near, far, bore = (_each(rows, name) for name in ("strut", "near", "far", "bore"))
    knee, deepest = joints[1:-1], np.maximum(depth[:-1], depth[1:])
    back, forth = joints[:-2] - knee, joints[2:] - knee
    start, end = knee + near.clip(0.01) * back, knee + far.clip(0.01) * forth
    angles = np.angle([(end - start) / -back, (start - end) / -forth], deg=True)
    amounts = {
        "slenderness": abs(end - start) / bore.clip(0.001),
        "attack": abs(angles).min(0),
        "gap": _distance(knee, start, end) - (deepest + bore) / 2,
    }
    return {
        f"{name}_{j}": np.where(on[j] == 1, amount[j], -1)
        for name, amount in amounts.items()
        for j in JOINTS
    }


def simulate(rows: pd.DataFrame) -> pd.DataFrame:
    length, turn, depth, wall = (_each(rows, name) for name in ("length", "turn", "depth", "wall"))
    height, track, payload, ballast, tail = (
        rows[name].to_numpy(float)
        for name in ("pivot_height", "track", "payload", "ballast", "tail")
    )
    spans = length * np.exp(1j * np.radians(turn.cumsum(0)))
    joints = 1j * height + np.vstack([0 * height, spans.cumsum(0)])
    x, y = joints.real, joints.imag
    levers = np.array([abs(x[i + 1 :] - x[i]).max(0) for i in SEGMENTS]) + 0.3 * length
    braced = np.vstack([0 * height, _each(rows, "strut")])
    modulus = depth**2 * wall * rows["steel"].map(STRENGTH).to_numpy(float)
    deepest, shortest = np.maximum(depth[:-1], depth[1:]), np.minimum(length[:-1], length[1:])
    hanging = spans.imag < 0
    stress = 2 * payload * levers * (1 - 0.3 * braced) * np.where(hanging, 1.3, 1) / modulus
    mitre = shortest / deepest / np.tan(np.radians(abs(turn[1:]).clip(2)) / 2)
    families = {
        "stress": stress,
        "buckling": np.maximum(24 * depth / wall, length / depth / 7),
        "step": deepest / np.minimum(depth[:-1], depth[1:]),
        "mitre": np.where(y[1:-1] > y[2:] - 0.7 * length[1:], mitre, -1),
        "fold": np.minimum(
            _distance(joints[:3], joints[2:5], joints[3:]) / length[1:4],
            _distance(joints[3:], joints[:3], joints[1:4]) / length[1:4],
        ),
    }
    found = {f"{name}_{i}": y for name, each in families.items() for i, y in enumerate(each)}
    return pd.DataFrame(_struts(rows, joints, depth) | found).assign(
        swing=np.where(ballast == 1, np.minimum(height / tail.clip(0.01), tail / track), -1),
        balance=stress.max(0) / stress.min(0),
        overhang=(abs(spans.real) / depth).max(0) / (length / depth).sum(0) * 3,
        ground=(y[1:] - depth / 2).min(0) / height,
        envelope=np.maximum(x.max(0) / 7.5, y.max(0) / 6.5) / np.sqrt(track / 2.7),
        tipping=payload * (x[-1] - track / 2) / (3 * track + 4 * ballast * tail),
    )


def simulate_awkward(rows: pd.DataFrame) -> pd.DataFrame:
    """With ten more outputs: reserves whose scale varies by decades, and constants that rarely jump."""
    length, turn, depth, wall = (_each(rows, name) for name in ("length", "turn", "depth", "wall"))
    on, near, far = (_each(rows, name) for name in ("strut", "near", "far"))
    slope = np.radians(turn.cumsum(0))
    joints = np.vstack([0 * slope[:1], (length * np.exp(1j * slope)).cumsum(0)])
    reach = abs(joints[-1] - joints[:-1]) / length.sum(0)
    droop = (abs(np.cos(slope)) * length**2 / (depth * wall**0.5) / length.mean(0)).cumsum(
        0
    ) * reach
    decades = 2.5 * np.sin(3 * slope) + np.roll(wall / depth, 1, 0) / 5
    reserves = (np.array(DROOPS)[:, None] - droop) * 10**decades
    ends = (
        joints[1:-1] + far * (joints[2:] - joints[1:-1]),
        joints[1:-1] + near * (joints[:-2] - joints[1:-1]),
    )
    apart = abs(ends[0][1:] - ends[1][:-1]) / (depth[1:4] * wall[1:4]) ** 0.5 / length[1:4]
    clashes = np.where(
        (on[:-1] + on[1:] > 0) & (apart < np.array(CLASHES)[:, None]), 1 + depth[1:4], 0.0
    )
    catches = np.where(abs(joints[4:].imag - joints[1:3].imag) < 0.6 * depth[3:], 4.0, 1.0)
    families = {"reserve": reserves, "clash": clashes, "catch": catches}
    found = {f"{name}_{i}": y for name, each in families.items() for i, y in enumerate(each)}
    return simulate(rows).assign(**found)


def crowding(outputs: pd.DataFrame) -> np.ndarray:
    """How many limits each design is within a quarter of a standard deviation of."""
    limits = {name: float(limit[3:]) for name, limit in (OPTIONAL_LIMITS | LIMITS).items()}
    present = outputs.where(outputs != -1)
    gaps = (present - pd.Series(limits)) / present.std()
    return (gaps.abs() < 0.25).sum(axis=1).to_numpy()
