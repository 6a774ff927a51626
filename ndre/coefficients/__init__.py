"""The terms of the equation, constant or functions of t.

A function of t is brought to the form Σ φₖ(t) Aₖ, with piecewise polynomial φₖ, by `expansion`. It
reads the function's values (`entries`, `noise`), shortens them to vectors (`sketches`), fits those
in time (`fitting`), and picks the Aₖ among the values (`skeleton`).
"""
