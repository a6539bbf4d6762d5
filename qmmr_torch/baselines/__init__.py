"""The estimators to compare with."""
