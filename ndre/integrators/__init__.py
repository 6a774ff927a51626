"""Integrators for small dense Riccati equations. Each returns a flow t ↦ Y(t)."""
