"""Solution files, checkpoints and the policy."""
