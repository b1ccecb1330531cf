"""Figures from Huan et al. (TMLR 2026): (violations in ‰, SWD) for each of the five tasks."""

_TASKS = ["box", "2-boxes", "ball-8", "ball-20", "subspace"]
_ROWS = {
    "fm": [(1.132, 0.1268), (4.580, 0.2260), (23.67, 0.0193), (90.82, 0.0087), (790.1, 0.0372)],
    "fm-dd": [(0.053, 0.1228), (0.073, 0.2174), (0.140, 0.0175), (0.502, 0.0086), (86.24, 0.0356)],
    "fm-re": [(0.066, 0.1250), (0.222, 0.2104), (0.768, 0.0194), (2.513, 0.0132), (98.58, 0.0355)],
    "rfm": [(0, 0.1258), None, (0, 0.0177), (0, 0.0098), None],
    "mdm": [(0, 0.1431), None, (0, 0.0292), (0, 0.0159), None],
    "namm": [(0.387, 0.1680), (0.379, 0.2101), (0.138, 0.0228), (2.890, 0.0205), (707.6, 0.2124)],
    "pdm": [(0, 0.1268), (0, 0.5661), (0, 0.0200), (0, 0.0257), (0, 0.3079)],
    "fine-tuning": [None, (0.246, 0.2755), None, None, None],
}
FIGURES = {
    (task, row): cell
    for row, cells in _ROWS.items()
    for task, cell in zip(_TASKS, cells, strict=True)
    if cell
}
WEIGHTS = dict(zip(_TASKS, [80, 80, 20, 20, 1], strict=True))
DIGITS = {"brightness": 0.0112, "thickness": 0.054}  # FM-RE's violations
DIGIT_QUERIES = {"brightness": 1e7, "thickness": 5e7}  # derived from the authors' settings
THICKNESS_FID = 1.74  # of FM-RE, over that of the plain flow
# Accuracy on clean and on edited images, the edits' mean ℓ₂, and the queries, derived likewise.
EDITS = {"lenet5": (0.991, 0.187, 4.19, 2e8), "resnet50": (0.953, 0.282, 11.15, 7e7)}
