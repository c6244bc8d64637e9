"""Queries under the rest of torch: compilers, transforms, `expand`, and changing scores."""
