"""Orthonormal bases of the Krylov spaces onto which a large equation is projected."""
