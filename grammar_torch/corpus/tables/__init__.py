"""Files in which one column or key holds the text, and the others are extras."""
