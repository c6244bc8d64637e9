"""`EncoderGrammar`: a span-based CRF parser over a pretrained transformer, and its parts."""
