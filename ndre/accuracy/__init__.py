"""Error estimates: where X is sampled, what errors are relative to, and the final check."""
