"""The one door to MPI."""
