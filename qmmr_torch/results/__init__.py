"""What a run found, its wording and its files."""
