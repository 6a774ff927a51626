"""Markov-modulated fluid queues: their Riccati equation, and the distribution of their level."""

from ndre.problems.queues.equation import FluidQueue, fluid_queue

__all__ = ["FluidQueue", "fluid_queue"]
