"""The grammar file: its writer, its reader, their checks, and the kinds that a file can name."""
