"""Print a plane-stress mesh of a tapered cantilever: mesh.py LAYERS DEPTH... The unit is mm."""

import itertools
import sys

LENGTH = 900

layers, depths = int(sys.argv[1]), [float(word) for word in sys.argv[2:]]
per_span = 3 * layers  # elements between two of the given depths
along = (len(depths) - 1) * per_span


def node(i: int, j: int) -> int:
    return 1 + i * (layers + 1) + j


print("*NODE, NSET=NALL")
for i, j in itertools.product(range(along + 1), range(layers + 1)):
    span = min(i // per_span, len(depths) - 2)
    depth = depths[span] + (i / per_span - span) * (depths[span + 1] - depths[span])
    print(f"{node(i, j)}, {LENGTH * i / along:.6f}, {depth * (j / layers - 0.5):.6f}")

print("*ELEMENT, TYPE=CPS4, ELSET=BEAM")
for i, j in itertools.product(range(along), range(layers)):
    print(node(i, j), node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1), sep=", ")

print("*ELSET, ELSET=TOP", *(node(i, layers - 1) for i in range(along)), sep="\n")
print("*NSET, NSET=ROOT", *(node(0, j) for j in range(layers + 1)), sep="\n")
print("*NSET, NSET=MIDDLE", node(along // 2, layers // 2), sep="\n")
print("*NSET, NSET=TIP", node(along, layers // 2), sep="\n")
