"""Bases of the projection spaces."""
