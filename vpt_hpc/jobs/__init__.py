"""Job files, results, checkpoints and plots."""
