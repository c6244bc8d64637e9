"""From paths and streams to sentences, and back."""
