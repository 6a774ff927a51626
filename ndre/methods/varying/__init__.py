"""Coefficients that vary in time.

Each term is first written as Σ φₖ(t) Aₖ (`equation`). A projection keeps one pair of bases for the
whole interval and projects each Aₖ once, which leaves the small equation

    Y' = -Σ φₖ (VᵀAₖV) Y - Y Σ ψₖ (WᵀDₖW) + Y Σ σₖ (WᵀSₖV) Y + Σ χₖ VᵀQₖW.

`sides` grows the bases, `galerkin` projects onto them, and `stopping` judges each solution for the
projection's loop. Radau solves the small equation, and `settle` measures its error.
"""
