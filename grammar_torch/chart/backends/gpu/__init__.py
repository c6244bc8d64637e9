"""The Triton back end. Only `backend.py` and `self_check.py` can be imported without Triton."""
