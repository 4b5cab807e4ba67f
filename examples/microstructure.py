"""The conductivity of a picture of a composite: a matrix, fibres of uncertain conductivity, and pores."""

import numpy as np
from PIL import Image
from scipy import stats

import nlframe as nl

MATRIX, FIBRE, PORE = 128, 255, 0  # Grey levels.
PIXEL = 0.5  # µm

# This stands in for a segmented scan.
rng = np.random.default_rng(1)
pixels = np.stack(np.mgrid[:160, :160], axis=-1)
scan = np.full((160, 160), MATRIX, dtype=np.uint8)
for centre in pixels[16::32, 16::32].reshape(-1, 2) + rng.uniform(-5, 5, (25, 2)):
    scan[np.linalg.norm(pixels - centre, axis=-1) < rng.uniform(6, 10)] = PORE if rng.random() < 0.2 else FIBRE
Image.fromarray(scan).save("scan.png")

sample = nl.read_voxels("scan.png", voxel=PIXEL)
problem = nl.Problem(
    sample,
    nl.ConstantKernel(2.8 * PIXEL),
    {MATRIX: 1.0, FIBRE: lambda x, xi: xi[0], PORE: 0.0},
    boundary={"xmin": nl.Dirichlet(1.0, on="surface"), "xmax": nl.Dirichlet(0.0, on="surface"), "rest": nl.Flux(0.0)},
    variables=[stats.uniform(5, 15)],
    interfaces="sharp",
)
result = nl.solve(problem, nl.Meshfree(PIXEL, centered=True), nl.SparseGrid(3))
print("Effective conductivity:", result.flows["xmin"])  # The flow through a square under a unit drop.
result.plot("microstructure.png")
