"""The description of a problem: body, kernel, material, load and boundary conditions."""
