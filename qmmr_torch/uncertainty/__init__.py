"""The bound, the interval and the verdict."""
