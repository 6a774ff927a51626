"""The methods that `ndre.solve` accepts."""
