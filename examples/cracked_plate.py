"""A steel plate on a hot base, cooled by air whose film coefficient is uncertain. A crack blocks the heat's way."""

from scipy import stats

import nlframe as nl

SPACING = 0.002  # m
plate = nl.Box([0, 0], [0.2, 0.12])
air = nl.Robin(lambda x, xi: xi[0], ambient=20.0)


def cooled(cracks: list[nl.Crack]) -> nl.Result:
    """The temperature in °C, and the flows in W per metre of depth."""
    problem = nl.Problem(
        plate,
        nl.ConstantKernel(2.8 * SPACING),
        coefficient=45.0,
        boundary={"ymin": nl.Dirichlet(200.0, on="surface"), "ymax": air, "rest": nl.Flux(0.0)},
        variables=[stats.uniform(100, 200)],
        cracks=cracks,
    )
    return nl.solve(problem, nl.Meshfree(SPACING, centered=True), nl.SparseGrid(3), flux=True)


sound = cooled([])
cracked = cooled([nl.Crack([[0.05, 0.05], [0.11, 0.07], [0.16, 0.06]])])
print(f"Heat given off: {-sound.flows['ymax'].mean:.0f} W/m sound, {-cracked.flows['ymax'].mean:.0f} W/m cracked")
cracked.plot("cracked_plate.png")
cracked.write("cracked_plate.vtu")
