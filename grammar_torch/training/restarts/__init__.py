"""Where each restart begins, and which of them is kept."""
