"""HDF5 results and matrix files."""
