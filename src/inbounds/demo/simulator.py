"""A tubular cantilever under a load at its tip. Replace this with your own simulator."""

import numpy as np
import pandas as pd

MODULUS_MPA = {"aluminium": 69_000, "steel": 205_000}
STRENGTH_MPA = {"aluminium": 240, "steel": 420}
DENSITY_KG_MM3 = {"aluminium": 2.7e-6, "steel": 7.85e-6}
LOAD_N = 900


def simulate(beams: pd.DataFrame) -> pd.DataFrame:
    """One row of results for each row of `beams`."""
    material, length, outer = beams["material"], beams["length_mm"], beams["diameter_mm"]
    modulus, inner = material.map(MODULUS_MPA), outer - 2 * beams["wall_mm"]
    inertia = np.pi / 64 * (outer**4 - inner**4)
    mass = material.map(DENSITY_KG_MM3) * np.pi / 4 * (outer**2 - inner**2) * length
    stiffness = 3 * modulus * inertia / length**3
    return pd.DataFrame(
        {
            "safety_factor": material.map(STRENGTH_MPA) / (LOAD_N * length * outer / 2 / inertia),
            "deflection_mm": LOAD_N / stiffness,
            "mass_kg": mass,
            "frequency_hz": np.sqrt(1_000 * stiffness / (0.2427 * mass)) / (2 * np.pi),
        }
    )
