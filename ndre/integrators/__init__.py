"""Flows of small dense Riccati equations."""
