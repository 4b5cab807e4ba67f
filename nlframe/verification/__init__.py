"""Help with verifying a kernel or a discretization."""
