"""A reduction maps a problem to an easier one, and that one's answer back."""
