"""Observers of a run: TensorBoard, progress, figures and the report."""
