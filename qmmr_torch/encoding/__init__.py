"""States and actions as vectors."""
