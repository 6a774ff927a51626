"""Low-rank matrices, operators and small matrix equations."""
