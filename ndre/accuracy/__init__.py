"""All that judges an answer: where it is sampled, what errors are relative to, and the checks."""
