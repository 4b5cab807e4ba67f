"""What a study gives: moments, error estimates, the surrogate, files and plots."""
