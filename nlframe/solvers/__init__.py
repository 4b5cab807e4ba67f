"""From a patch to solutions: the matrix, PETSc and its stand-in, preconditioners, time stepping."""
