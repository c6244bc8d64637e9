"""Pictures: one module for each kind, each function returning a matplotlib Figure."""
