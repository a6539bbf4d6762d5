"""The logs cut into levels; the device, the random streams and sums over processes."""
