"""Moved to `ndre.problems.queues.levels`. Released programs import from here."""

from ndre.problems.queues.levels import QueueLevel, queue_level

__all__ = ["QueueLevel", "queue_level"]
