"""A two-stage CMOS amplifier with Miller compensation, simulated by ngspice."""

import re
import subprocess

import numpy as np
import pandas as pd

RANGES = {
    "input_um": (5, 200),
    "load_um": (2, 100),
    "tail_um": (2, 60),
    "driver_um": (10, 400),
    "sink_um": (5, 200),
    "first_length_um": (0.4, 3),
    "second_length_um": (0.4, 3),
    "miller_pf": (0.3, 6),
    "zero_kohm": (0.1, 8),
    "bias_ua": (3, 40),
}
RULES = [
    "gain_db >= 90",
    "unity_mhz >= 35",
    "phase_margin >= 60",
    "power_mw <= 0.8",
    "abs(offset_mv) <= 1",
]
CIRCUIT = """amplifier
.param {defaults}
.model n1 nmos level=1 vto=0.6 kp=110u gamma=0.4 tox=10n cgdo=0.3n cgso=0.3n lambda={{0.04/first_length_um}}
.model p1 pmos level=1 vto=-0.7 kp=45u gamma=0.5 tox=10n cgdo=0.3n cgso=0.3n lambda={{0.05/first_length_um}}
.model n2 nmos level=1 vto=0.6 kp=110u gamma=0.4 tox=10n cgdo=0.3n cgso=0.3n lambda={{0.04/second_length_um}}
.model p2 pmos level=1 vto=-0.7 kp=45u gamma=0.5 tox=10n cgdo=0.3n cgso=0.3n lambda={{0.05/second_length_um}}
vdd supply 0 3.3
vin plus 0 dc 1.65 ac 1
ibias supply gate {{bias_ua*1u}}
m8 gate gate 0 0 n1 w=10u l={{first_length_um*1u}}
m5 tail gate 0 0 n1 w={{tail_um*1u}} l={{first_length_um*1u}}
m1 mirror minus tail 0 n1 w={{input_um*1u}} l={{first_length_um*1u}}
m2 middle plus tail 0 n1 w={{input_um*1u}} l={{first_length_um*1u}}
m3 mirror mirror supply supply p1 w={{load_um*1u}} l={{first_length_um*1u}}
m4 middle mirror supply supply p1 w={{load_um*1u}} l={{first_length_um*1u}}
m6 out middle supply supply p2 w={{driver_um*1u}} l={{second_length_um*1u}}
m7 out gate 0 0 n2 w={{sink_um*1u}} l={{second_length_um*1u}}
rz middle zero {{zero_kohm*1k}}
cc zero out {{miller_pf*1p}}
cl out 0 5p
* The loop is closed for the operating point, and open for every frequency.
lf out minus 1g
cf minus 0 1
.control
set num_threads=1
{runs}
.endc
.end
"""
RUN = """reset
op
print vdd#branch v(out)
ac dec 12 1 10g
let turn=cph(v(out))
meas ac gain find vdb(out) at=1
meas ac unity when vdb(out)=0 fall=last
meas ac phase find turn when vdb(out)=0 fall=last
destroy all
"""


def sizings(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.uniform(*ends, n).round(2) for name, ends in RANGES.items()})


def simulate(rows: pd.DataFrame) -> pd.DataFrame:
    runs = "".join(
        "echo sizing\n" + "".join(f"alterparam {k}={v}\n" for k, v in row.items()) + RUN
        for row in rows[list(RANGES)].to_dict("records")
    )
    circuit = CIRCUIT.format(defaults=" ".join(f"{name}=1" for name in RANGES), runs=runs)
    printed = subprocess.run(
        ["ngspice", "-b"], input=circuit, capture_output=True, text=True
    ).stdout
    parts = [
        dict(re.findall(r"^(\S+)\s+=\s+(\S+)$", part, re.M))
        for part in printed.split("sizing\n")[1:]
    ]
    read = pd.DataFrame(parts, columns=["gain", "unity", "phase", "vdd#branch", "v(out)"]).astype(
        float
    )
    return pd.DataFrame(
        {
            "gain_db": read["gain"],
            "unity_mhz": read["unity"] / 1e6,
            "phase_margin": 180 + np.degrees(read["phase"]),
            "power_mw": -3.3e3 * read["vdd#branch"],
            "offset_mv": 1e3 * (read["v(out)"] - 1.65),
        }
    )
