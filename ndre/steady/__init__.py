"""Steady states: the roots of the algebraic equation ``0 = -AX - XD + XSX + Q``."""
