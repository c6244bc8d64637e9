"""Log-space arithmetic, matrix products, and the one retry after underflow."""
