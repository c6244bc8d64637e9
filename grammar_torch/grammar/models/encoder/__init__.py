"""A parser over a pretrained encoder."""
