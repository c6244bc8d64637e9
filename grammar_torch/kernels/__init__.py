"""Compiled kernels for the inside, outside and CKY passes, in a folder for each kind of device."""
