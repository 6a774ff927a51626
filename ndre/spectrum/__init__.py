"""The modes of A or D that grow or ring.

A *mode* is an eigenvector of A, whose eigenvalue λ makes it change as exp(-λt). It *rings* if it
oscillates many times before it decays. A Krylov space from the factors of Q can miss such a mode
for long if Q hardly drives it, and the mode may yet come to dominate X.

`modes.find_modes` is the one finder, and a `Criterion` tells it which modes to seek. It takes
approximate eigenvalues from the module `ritz`, and refines them to rounding by `eigenvectors`.
`search` keeps the findings for one side of a projection.
"""
