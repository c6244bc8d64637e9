"""General context-free rules and the algorithms on them, independent of any model class."""
