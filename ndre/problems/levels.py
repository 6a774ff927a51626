"""Moved to `ndre.problems.queues.levels`. This path is kept for programs that import from it."""

from ndre.problems.queues.levels import QueueLevel, queue_level

__all__ = ["QueueLevel", "queue_level"]
