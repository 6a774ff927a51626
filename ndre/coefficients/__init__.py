"""Coefficients that vary in time, and their form Σ φₖ(t) Aₖ with piecewise polynomial φₖ."""
