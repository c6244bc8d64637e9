"""What the commands share: their common flags, their help, and where they write."""
