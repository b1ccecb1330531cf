"""Print the brick mesh of a tapered cantilever: mesh.py LAYERS DEPTH... The units are N and mm."""

import itertools
import sys

LENGTH, WIDTH, TIP_LOAD = 900, 40, 4_000

layers, depths = int(sys.argv[1]), [float(word) for word in sys.argv[2:]]
along, across = (len(depths) - 1) * layers, max(1, layers // 3)


def node(i: int, j: int, k: int) -> int:
    return 1 + (i * (layers + 1) + j) * (across + 1) + k


def depth_at(i: int) -> float:
    station = min(i // layers, len(depths) - 2)
    share = i / layers - station
    return (1 - share) * depths[station] + share * depths[station + 1]


print("*NODE, NSET=NALL")
for i, j, k in itertools.product(range(along + 1), range(layers + 1), range(across + 1)):
    x, y, z = LENGTH * i / along, depth_at(i) * (j / layers - 0.5), WIDTH * k / across
    print(f"{node(i, j, k)}, {x:.6f}, {y:.6f}, {z:.6f}")

print("*ELEMENT, TYPE=C3D8I, ELSET=BEAM")
for i, j, k in itertools.product(range(along), range(layers), range(across)):
    face = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
    print(node(i, j, k), *(node(a, b, c) for c in (k, k + 1) for a, b in face), sep=", ")

section = list(itertools.product(range(layers + 1), range(across + 1)))
print("*ELSET, ELSET=TOP", *(node(i, layers - 1, across // 2) for i in range(along)), sep="\n")
print("*NSET, NSET=ROOT", *(node(0, j, k) for j, k in section), sep="\n")
print("*NSET, NSET=END", *(node(along, j, k) for j, k in section), sep="\n")
print("*NSET, NSET=TIP", node(along, layers // 2, 0), sep="\n")
print("*AMPLITUDE, NAME=SHARED", f"0, {TIP_LOAD / len(section):.6f}", sep="\n")
