"""Is a tubular cantilever stiff, strong and light enough? Replace this with your own check."""

import numpy as np
import pandas as pd

MODULUS_MPA = {"aluminium": 69_000, "steel": 205_000}
STRESS_LIMIT_MPA = {"aluminium": 110, "steel": 200}
DENSITY_KG_MM3 = {"aluminium": 2.7e-6, "steel": 7.85e-6}
LOAD_N = 900


def is_valid(beams: pd.DataFrame) -> pd.Series:
    """One boolean for each row of `beams`."""
    material, length, outer = beams["material"], beams["length_mm"], beams["diameter_mm"]
    inner = outer - 2 * beams["wall_mm"]
    inertia = np.pi / 64 * (outer**4 - inner**4)
    stress = LOAD_N * length * outer / 2 / inertia
    deflection = LOAD_N * length**3 / (3 * material.map(MODULUS_MPA) * inertia)
    mass = material.map(DENSITY_KG_MM3) * np.pi / 4 * (outer**2 - inner**2) * length
    stiff = deflection <= length / 200
    return stiff & (stress <= material.map(STRESS_LIMIT_MPA)) & (mass <= (length / 620) ** 2)
