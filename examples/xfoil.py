"""XFOIL as a simulator for inbounds: airfoil shapes in as CSV, their results out as CSV.

    sudo apt-get install xfoil
    inbounds find airfoils.csv -n 100 --drop name --simulate-cmd "python examples/xfoil.py" \\
        --outputs lift,moment,drag,lift_to_drag,thickness,rear_spar,thinnest \\
        --rules examples/demanding.rules -o found.csv --page found.html

A shape is 18 Kulfan weights. The flow is viscous, at a Reynolds number of 10⁶ and an angle of 4°.
Cells are left empty where the solver does not converge.
"""

import csv
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SHAPE = [
    *(f"{side}{i}" for side in ("upper", "lower") for i in range(8)),
    "le_weight",
    "te_thickness",
]
CHORD = (1 - np.cos(np.linspace(0, np.pi, 100))) / 2
COMMANDS = "PLOP\nG F\n\nLOAD shape.dat\nPANE\nOPER\nVISC 1e6\nITER 60\nALFA 4\n\nQUIT\n"
ITERATION = re.compile(r"rms:\s*(\S+).*\n.*CL =\s*(\S+).*\n.*Cm =\s*(\S+)\s+CD =\s*(\S+)")


def surfaces(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper and lower heights at `CHORD`, for shapes (n, 18)."""
    x = CHORD
    basis = np.sqrt(x) * (1 - x) * [math.comb(7, i) * x**i * (1 - x) ** (7 - i) for i in range(8)]
    nose, tail = np.outer(shapes[:, 16], x * (1 - x) ** 8.5), np.outer(shapes[:, 17], x / 2)
    return shapes[:, :8] @ basis + nose + tail, shapes[:, 8:16] @ basis + nose - tail


def results(
    shapes: np.ndarray, lift: np.ndarray, moment: np.ndarray, drag: np.ndarray
) -> dict[str, np.ndarray]:
    gap = np.subtract(*surfaces(shapes))
    return {
        "lift": lift,
        "moment": moment,
        "drag": drag,
        "lift_to_drag": lift / drag,
        "thickness": gap.max(1),
        "rear_spar": gap[:, np.abs(CHORD - 0.75).argmin()],
        "thinnest": gap[:, 1:-1].min(1),
    }


def solve(upper: np.ndarray, lower: np.ndarray) -> list[float]:
    """Lift, moment and drag."""
    points = np.column_stack([np.r_[CHORD[::-1], CHORD[1:]], np.r_[upper[::-1], lower[1:]]])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "shape.dat", points, "%.7f", header="shape", comments="")
        try:
            # Without graphics, Debian's build dies just after it converges: its status says nothing.
            printed = subprocess.run(
                ["xfoil"],
                input=COMMANDS,
                capture_output=True,
                text=True,
                cwd=folder,
                timeout=10,
                env=os.environ | {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"},
            ).stdout
            residual, *forces = map(float, ITERATION.findall(printed)[-1])
        except (subprocess.TimeoutExpired, IndexError, ValueError):
            return [math.nan] * 3
    return forces if residual < 1e-4 and forces[2] > 0 else [math.nan] * 3


if __name__ == "__main__":
    shapes = np.array([[float(row[name]) for name in SHAPE] for row in csv.DictReader(sys.stdin)])
    found = results(shapes, *np.array(list(map(solve, *surfaces(shapes)))).T)
    writer = csv.writer(sys.stdout)
    writer.writerow(found)
    for row in np.column_stack(list(found.values())).tolist():
        writer.writerow("" if math.isnan(cell) else cell for cell in row)
