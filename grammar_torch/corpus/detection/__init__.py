"""One record for each format, and finding a file's format from its content."""
