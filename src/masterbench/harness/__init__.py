"""The runner, the scores, the stored results and the regression check."""
