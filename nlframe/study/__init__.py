"""`solve`: the loop over nodes, groups of ranks, checkpoints and progress."""
