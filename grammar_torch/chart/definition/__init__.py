"""The inside algorithm in torch operations. Every other back end must agree with it."""
