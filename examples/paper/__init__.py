"""The six studies of Fan et al., and some beyond them. `make paper` runs all and rewrites docs/verification.md."""
