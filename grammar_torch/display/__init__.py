"""Results as text in a terminal and as HTML in a notebook, and the schema of training metrics."""
