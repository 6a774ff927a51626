"""Coefficients that vary in time.

Each term is first written as Σ φₖ(t) Aₖ (`equation`). A projection keeps one pair of bases for the
whole interval and projects each Aₖ once, which leaves the small equation

    Y' = -Σ φₖ (VᵀAₖV) Y - Y Σ ψₖ (WᵀDₖW) + Y Σ σₖ (WᵀSₖV) Y + Σ χₖ VᵀQₖW.

`sides` grows the bases, `outside` estimates from the residual what they miss, `modes` looks for
what grows or rings unseen, and `projection` is the loop. Radau solves the small equation, and
`settle` measures its error.
"""
