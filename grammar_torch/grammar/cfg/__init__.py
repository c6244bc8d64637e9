"""Context-free rules as people write them, with no notion of a model."""
