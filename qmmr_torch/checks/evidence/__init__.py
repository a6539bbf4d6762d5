"""What the checks fit or count for themselves."""
