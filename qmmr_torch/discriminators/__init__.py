"""Function classes, each with its best response."""
