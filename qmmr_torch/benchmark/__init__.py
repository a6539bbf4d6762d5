"""Tasks with known values, the runners that measure estimators on them, and the paper's experiments."""
