"""Files that appear only once they are whole, and that never replace a user's own."""
