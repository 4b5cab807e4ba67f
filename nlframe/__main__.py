"""`python -m nlframe`: what is installed, and which back end will run."""

import argparse
import platform
import sys
from importlib import metadata

from nlframe.errors import InputError
from nlframe.parallel import launch
from nlframe.parallel.communicator import Communicator
from nlframe.solvers import petsc_options
from nlframe.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "meshio", "libigl", "matplotlib", "pyamg", "mpi4py")


def _installed(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def main() -> int:
    """Print the report from one rank; returns the exit status."""
    argparse.ArgumentParser(prog="python -m nlframe", description=__doc__).parse_args()
    try:
        world = Communicator.of(None)
        petsc = petsc_options.petsc()
    except InputError as error:
        print(f"nlframe: {error}", file=sys.stderr)
        return 1
    rows = {
        "nlframe": __version__,
        "Python": platform.python_version(),
        **{name: _installed(name) for name in _PACKAGES},
    }
    rows["MPI"] = f"{launch.library()}, {world.size} rank(s)" if launch.mpi() else "not available"
    if petsc is None:
        rows["PETSc"] = f"not available: {petsc_options.absence()}"
        rows["back end"] = "SciPy stand-in, one rank per solve. For PETSc, install the extra [petsc]."
    else:
        extras = [name for name in ("hypre", "mumps", "suitesparse") if petsc.Sys.hasExternalPackage(name)]
        rows["PETSc"] = ", ".join(
            [f"{petsc_options.version()}", f"{8 * petsc.IntType().itemsize}-bit indices", *extras]
        )
        rows["back end"] = "PETSc"
    if world.rank == 0:
        print("\n".join(f"{name:<11} {text}" for name, text in rows.items()))
    return 0


if __name__ == "__main__":
    sys.exit(main())
