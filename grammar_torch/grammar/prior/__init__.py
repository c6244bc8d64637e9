"""A prior over spans, estimated from the punctuation and word statistics of raw text."""
