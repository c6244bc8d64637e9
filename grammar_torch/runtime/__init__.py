"""The process and its machine: devices, memory, progress, and torch's own modes."""
