"""Logged episodes: their spaces, their collection and the formats they are read from."""
